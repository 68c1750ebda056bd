"""Judge the classes on the fitted sample, and then any particle of the set."""

from __future__ import annotations

import numpy as np

from ..averaging.last_pass import FitQuality
from ..columns import put, take
from ..estep.posteriors import Matches
from ..models.class_model import ClassModel
from ..operators.fourier import power
from ..parallel.pool import blocks
from ..preparation.sample import BLOCK
from ..preparation.whitening import Batch
from ..results import KEPT_SCORE
from . import scores
from .evidence import PICKING_GAIN, class_evidence
from .picks import MatchedPicks, ReferenceParts
from .scorer import VIEW, ParticleScorer
from .verdicts import examine

TRAINING_PICKS = 5000  # a kind of junk at 1% then has 50, which suffice for its covariance


class Judge:
    """It is the same on every rank, and threads may share it."""

    def __init__(self, fit: ClassModel) -> None:
        sample = fit.sample
        matches = fit.matches
        self._fit = fit
        sample.discount_copies(matches.shifts, matches.angles)
        # A model that is fitted in batches may not have met every particle.
        self._counted = sample.usable & sample.counted & (matches.labels >= 0)
        self._assign = fit.assigner()
        self._templates = ReferenceParts(
            fit.basis.disc, fit.class_spectra(), sample.mean_weights, sample.diameter, fit.pool
        )
        self._centre = complex(sample.gather(matches.shifts)[sample.gather(self._counted)].mean())

        self.evidence = class_evidence(fit, self._counted, *self._powers())
        self.findings = examine(self.evidence, fit.pool)
        self.selected = np.array([found.score >= scores.SELECTED for found in self.findings])
        # The other junk classes show no object that a particle could be taken for.
        vague = scores.NO_SIGNAL, scores.SHAPELESS, scores.COPY
        self._rivals = ~self.selected & [found.reason not in vague for found in self.findings]
        self._rivals &= self.evidence.mean_log_ratios >= PICKING_GAIN
        shares = fit.sizes + 1e-3
        shares /= shares.sum()
        self._good_share = shares @ self.selected
        self._rival_share = shares @ self._rivals
        self._scorer = self._train() if self.evidence.sizes[self.selected].any() else None

    def __call__(self, rows: np.ndarray, batch: Batch) -> tuple[Matches, FitQuality]:
        """Match and score particles. One that proves whole leaves its junk class for a good one."""
        matches = self._assign(rows, batch)
        scorer = self._scorer
        own = self._templates.align(batch, matches, self._centre)
        if scorer is None:
            nothing = np.zeros(len(rows), np.float32)
            return matches, FitQuality(nothing, own.contrast, nothing + 1)
        second, picks, rivals = self._try_again(rows, batch, matches, own)
        found = scorer(picks, rivals)[:, VIEW].astype(np.float32)
        whole = np.flatnonzero(found >= KEPT_SCORE)
        put((*matches, *own), whole, (*take(second, whole), *take(picks, whole)))
        return matches, FitQuality(found, own.contrast, scorer.residual_power(own))

    def _try_again(
        self, rows: np.ndarray, batch: Batch, matches: Matches, own: MatchedPicks
    ) -> tuple[Matches, MatchedPicks, MatchedPicks]:
        """Return matches and picks that are all in selected classes, and the rivals of these."""
        everyone = np.arange(len(rows))
        again = np.flatnonzero(~self.selected[matches.labels])
        second = take(matches, everyone)
        picks = take(own, everyone)
        picks.evidence[:] -= np.log(self._good_share)
        if len(again):
            suspects = take(batch, again)
            found = self._search(rows[again], suspects)
            put(picks, again, self._templates.align(suspects, found, self._centre))
            put(second, again, found._replace(evidence=found.evidence + np.log(self._good_share)))
        own_share = matches.confidence.clip(1e-6) / max(self._rival_share, 1e-6)
        as_rival = np.where(self._rivals[own.labels], own.evidence + np.log(own_share), -np.inf)
        return second, picks, own._replace(evidence=as_rival)

    def _train(self) -> ParticleScorer:
        fit = self._fit
        sample = fit.sample
        self._search = fit.matcher(np.flatnonzero(self.selected))
        places = np.flatnonzero(sample.gather(self._counted))
        good = self.selected[sample.gather(fit.matches.labels)[places]]
        mine, order, count = sample.locate(places[: max(TRAINING_PICKS, good.argmax() + 1)])

        def work(part: np.ndarray) -> tuple[np.ndarray, ...]:
            batch = self._batch(part)
            matches = take(fit.matches, part)
            own = self._templates.align(batch, matches, self._centre)
            _, picks, rivals = self._try_again(sample.rows[part], batch, matches, own)
            return (*picks, *rivals)

        found = zip(*fit.pool.map(work, blocks(mine, BLOCK) or [mine]))
        columns = [fit.pool.assemble(np.concatenate(c), order, count) for c in found]
        fields = len(MatchedPicks._fields)
        picks = MatchedPicks(*columns[:fields])
        rivals = MatchedPicks(*columns[fields:])
        return ParticleScorer(self._templates, picks, ~good[:count], rivals, fit.pool)

    def _powers(self) -> np.ndarray:
        """Return for this rank's sample the coarse power of each residual and each reference."""
        fit = self._fit
        templates = self._templates
        powers = np.zeros((2, len(fit.sample)), np.float32)

        def work(part: np.ndarray) -> None:
            batch = self._batch(part, len(templates.disc))
            picks = templates.align(batch, take(fit.matches, part), self._centre)
            powers[:, part] = power(np.stack([picks.residuals, picks.expected])) @ templates.coarse

        list(fit.pool.map(work, blocks(np.flatnonzero(self._counted), BLOCK)))
        return powers

    def _batch(self, part: np.ndarray, frequencies: int | None = None) -> Batch:
        sample = self._fit.sample
        return Batch(
            sample.spectra[part, :frequencies], sample.weights[part], np.zeros(len(part), np.int8)
        )
