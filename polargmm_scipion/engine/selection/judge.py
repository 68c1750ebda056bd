"""Fit the mixture of kinds on the sample, judge the classes by it, and then score any pick."""

from __future__ import annotations

import numpy as np

from ..averaging.last_pass import FitQuality
from ..columns import put, take
from ..estep.posteriors import Matches
from ..models.class_model import ClassModel
from ..operators.statistics import weighted_quantile
from ..parallel.pool import blocks
from ..preparation.sample import BLOCK
from ..preparation.whitening import Batch
from ..results import KEPT_SCORE
from .appearance import contrasts
from .evidence import PICKING_GAIN, ClassEvidence, class_evidence
from .filaments import find_filaments
from .forecast import best_cut
from .gradients import class_gradients
from .molecules import find_objects
from .picks import MatchedPicks, ReferenceParts
from .reasons import NO_SIGNAL
from .scorer import ParticleScorer, particle_scores
from .verdicts import Findings, examine

TRAINING_PICKS = 5000  # a kind of junk at 1% then has 50, which suffice for its covariance
#: Of what a molecule's classes earn. A blur of rare views earns 0.3 to 0.5, and one of lumps 0.2.
BLURRED_EVIDENCE = 1 / 4
SHARP_EVIDENCE = 2 / 3  # likewise, for a class with their contrast; bright lumps earn about half
MEMBER_EVIDENCE = 1 / 2  # of what its class earns; a lump that strays into a view earns a third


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
        self._references = ReferenceParts(
            fit.basis.disc, fit.class_spectra(), sample.mean_weights, sample.diameter, fit.pool
        )
        self._centre = complex(sample.gather(matches.shifts)[sample.gather(self._counted)].mean())
        self._shares = (fit.sizes + 1e-3) / (fit.sizes + 1e-3).sum()

        self.evidence = class_evidence(fit, self._counted)
        none = np.zeros(len(fit.sizes), bool)
        self.findings = Findings(none, np.full(len(none), NO_SIGNAL), molecules=none.astype(int))
        self.cut = KEPT_SCORE
        if self.evidence.beats_noise:
            self._learn()

    def __call__(self, rows: np.ndarray, batch: Batch) -> tuple[Matches, FitQuality]:
        """Match and score picks. One that makes the cut leaves a junk class for a selected one."""
        matches = self._assign(rows, batch, np.arange(len(rows)))
        own = self._references.align(batch, matches, self._centre)
        selected = self.findings.selected
        if not selected.any():
            zeros = np.zeros(len(rows), np.float32)
            return matches, FitQuality(scores=zeros, contrast=own.contrast, residual=zeros + 1)
        in_views, picks, rivals = self._as_views(rows, batch, matches, own)
        scores = particle_scores(self._scorer(picks, rivals))
        moving = np.flatnonzero((scores >= np.float32(self.cut)) & ~selected[matches.labels])
        put((*matches, *own), moving, (*take(in_views, moving), *take(picks, moving)))
        residual = self._scorer.posed.residual_power(own)
        return matches, FitQuality(scores=scores, contrast=own.contrast, residual=residual)

    def _learn(self) -> None:
        evidence = self.evidence
        candidates = evidence.has_signal
        if not candidates.any():  # the signal is spread too thinly for any one class to show it
            candidates = evidence.sizes > 0
        if evidence.filaments:
            objects = find_filaments(evidence, candidates)
        else:
            objects = find_objects(evidence, candidates, self._fit.pool)
        # A faint class with structure may be a blur of particles, which it must not draw away.
        is_object = objects.featureless | (evidence.mean_log_ratios >= PICKING_GAIN)
        self._rivals = candidates & ~objects.views & is_object
        self._set_views(objects.views)

        picks, rivals = self._training_picks()
        labels = evidence.labels[:TRAINING_PICKS]
        suspect = _suspects(evidence, objects.groups)[:TRAINING_PICKS]
        likely = objects.views[labels]
        pool = self._fit.pool
        self._scorer = ParticleScorer(self._references, picks, likely, suspect, rivals, pool)
        self.cut = best_cut(particle_scores(self._scorer.chances))
        self.findings = examine(evidence, objects, labels, self._scorer.chances)

        selected = self.findings.selected
        views = selected & objects.views if selected[objects.views].any() else selected
        if views.any() and not np.array_equal(views, self._views):
            self._set_views(views)

    def _set_views(self, views: np.ndarray) -> None:
        self._views = views
        self._match_views = self._fit.matcher(np.flatnonzero(views))

    def _as_views(
        self, rows: np.ndarray, batch: Batch, matches: Matches, own: MatchedPicks
    ) -> tuple[Matches, MatchedPicks, MatchedPicks]:
        """Return the picks' matches among the views, the picks so aligned, and their rivals.

        Each one's evidence is under a prior that sums to 1 over the views, or over the rivals.
        """
        everyone = np.arange(len(rows))
        in_views = take(matches, everyone)
        picks = take(own, everyone)
        log_share = np.log(self._shares @ self._views)
        picks.evidence[:] -= log_share
        again = np.flatnonzero(~self._views[matches.labels])
        if len(again):
            found = self._match_views(rows, batch, again)
            put(picks, again, self._references.align(take(batch, again), found, self._centre))
            put(in_views, again, found._replace(evidence=found.evidence + log_share))
        own_share = matches.confidence.clip(1e-6) / max(self._shares @ self._rivals, 1e-6)
        as_rival = np.where(self._rivals[own.labels], own.evidence + np.log(own_share), -np.inf)
        return in_views, picks, own._replace(evidence=as_rival)

    def _training_picks(self) -> tuple[MatchedPicks, MatchedPicks]:
        """Return the first picks of the sample, aligned to the views and to their rivals."""
        fit = self._fit
        sample = fit.sample
        places = np.flatnonzero(sample.gather(self._counted))[:TRAINING_PICKS]
        mine, order, count = sample.locate(places)

        def work(part: np.ndarray) -> tuple[np.ndarray, ...]:
            batch = Batch(sample.spectra[part], sample.weights[part], np.zeros(len(part), np.int8))
            matches = take(fit.matches, part)
            own = self._references.align(batch, matches, self._centre)
            _, picks, rivals = self._as_views(sample.rows[part], batch, matches, own)
            return (*picks, *rivals)

        found = zip(*fit.pool.map(work, blocks(mine, BLOCK) or [mine]))
        columns = [fit.pool.assemble(np.concatenate(each), order, count) for each in found]
        fields = len(MatchedPicks._fields)
        return MatchedPicks(*columns[:fields]), MatchedPicks(*columns[fields:])


def _suspects(evidence: ClassEvidence, groups: np.ndarray) -> np.ndarray:
    """Mark the picks that earn too little for their class, or whose class does for its group.

    In a faint class, chance alone would mark many.
    """
    labels = evidence.labels
    means = evidence.mean_log_ratios
    peers = (groups[:, None] == groups) * evidence.sizes

    def typical(values: np.ndarray) -> np.ndarray:
        return weighted_quantile(np.broadcast_to(values, peers.shape), peers, 0.5)

    # A blur of views earns less than they do, but then it is fainter too.
    contrast = contrasts(class_gradients(evidence))
    least = np.where(contrast < typical(contrast), BLURRED_EVIDENCE, SHARP_EVIDENCE)
    poor_class = means < least * typical(means)
    poor_pick = evidence.log_ratios < MEMBER_EVIDENCE * means[labels]
    return (means >= PICKING_GAIN)[labels] & (poor_class[labels] | poor_pick)
