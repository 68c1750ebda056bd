"""What the selection knows of the classes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from ..averaging.averages import Aligner
from ..columns import TINY, take
from ..models.class_model import ClassModel
from ..operators.fourier import FourierDisc
from ..operators.kernels.likelihood import RISK
from ..parallel.pool import blocks
from ..preparation.sample import BLOCK
from ..preparation.whitening import Batch
from ..shapes import padded_weights
from .sampling import FINEST_CYCLES

#: A picker that takes the best of every thousand patches of noise lets them earn this many nats.
#: Their average then looks like its template (Henderson 2013).
PICKING_GAIN = np.log(1000)
#: Nats over the decoys. Pure noise earns up to 0.1, as the classes that a pick meets were fitted
#: with its help in earlier iterations. The faintest simulated specimens earn 0.6.
LEAST_GAIN = 0.15
DECOYS = 512  # enough for their mean evidence to be known to a twentieth of its spread


@dataclass(frozen=True)
class ClassEvidence:
    """Finished classes, with white particles. Duplicate picks count nowhere in it."""

    disc: FourierDisc
    halves: np.ndarray  # (classes, 2, len(disc)) each half set's average; CTF-corrected, unfiltered
    weights: np.ndarray  # (classes, 2, rings) 1 / the variance of their noise
    labels: np.ndarray  # (particles,)
    log_ratios: np.ndarray  # (particles,) log-likelihood against pure noise
    decoys: np.ndarray  # (decoys,) the same for images of the set's noise alone
    diameter: float  # Å
    filaments: bool = False  # the classes are segments that lie horizontal
    least_mean: float = -np.inf  # of the `log_ratios`, for the set to beat noise

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=len(self.halves))

    @cached_property
    def averages(self) -> np.ndarray:
        return (self.halves * self._shares).sum(axis=1)

    @cached_property
    def noise(self) -> np.ndarray:
        """The difference of the half sets, scaled to the noise in the average."""
        return (self.halves[:, 0] - self.halves[:, 1]) * np.sqrt(self._shares.prod(axis=1))

    @cached_property
    def mean_log_ratios(self) -> np.ndarray:
        return self._means(self.log_ratios)

    @cached_property
    def beats_noise(self) -> bool:
        """Whether the set as a whole earns more than its decoys do, and some class more than 0.

        Half sets that were aligned to one average agree even on noise, so the FRC cannot tell
        signal. The likelihood can, as a particle earns it against averages that it has no part in.
        """
        error = self.decoys.std() * np.sqrt(1 / len(self.decoys) + 1 / len(self.labels))
        gain = self.log_ratios.mean() - self.decoys.mean()
        is_sure = gain > special.ndtri(1 - RISK) * error + LEAST_GAIN
        is_enough = self.log_ratios.mean() > self.least_mean
        return bool(is_sure and is_enough and self.mean_log_ratios.max() > 0)

    @cached_property
    def has_signal(self) -> np.ndarray:
        """Tell for each class whether its members surely earn more than nearly any decoy."""
        scatter = self._means(np.square(self.log_ratios - self.mean_log_ratios[self.labels]))
        freedom = (self.sizes - 1).clip(1)
        margins = special.stdtrit(freedom, 1 - RISK) * np.sqrt(scatter / freedom)
        mark = np.quantile(self.decoys, 0.95)
        return self.beats_noise & (self.sizes > 1) & (self.mean_log_ratios - margins > mark)

    @cached_property
    def votes(self) -> np.ndarray:
        """Each class's weight in a vote. Neither many faint picks nor a little gold prevail."""
        return np.sqrt(self.sizes * np.logaddexp(self.mean_log_ratios, 0))

    @property
    def _shares(self) -> np.ndarray:
        weights = self.disc.spread(self.weights) + np.float32(TINY)
        return weights / weights.sum(axis=1, keepdims=True)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values, len(self.halves)) / self.sizes.clip(1)


def class_evidence(fit: ClassModel, counted: np.ndarray) -> ClassEvidence:
    """Average the `counted` particles of the sample coarsely, in the fit's two half sets."""
    sample = fit.sample
    pool = fit.pool
    classes = len(fit.sizes)
    rings = sample.disc.within(1.3 * FINEST_CYCLES / sample.diameter).rings
    box = 2 * fft.next_fast_len(3 * rings // 2 + 1)
    disc = FourierDisc(box, sample.disc.side / box, rings)
    align = Aligner(disc)
    slots = 2 * fit.matches.labels + sample.folds % 2

    def work(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        filled, members = np.unique(slots[rows], return_inverse=True)
        return filled, align(sample.spectra[rows, : len(disc)], take(fit.matches, rows), members)

    rows = np.flatnonzero(counted)
    sums = np.zeros((2 * classes, align.pixels), np.float32)
    for filled, found in pool.map(
        work, blocks(rows[np.argsort(slots[rows], kind="stable")], BLOCK)
    ):
        sums[filled] += found
    weights = np.zeros((2 * classes, rings), np.float32)
    np.add.at(weights, slots[rows], sample.weights[rows, :rings])
    weights = pool.sum(weights).reshape(classes, 2, rings)
    spectra = align.spectra(pool.sum(sums)).reshape(classes, 2, -1)
    halves = spectra / disc.spread(padded_weights(weights))
    everyone = sample.gather(counted)
    # At fixed poses, classes settle on clusters of the noise. A pick's label has then shaped the
    # other folds' labels, and gives it back up to the log(classes) nats that a label can hold.
    may_cluster_noise = fit.settings.no_alignment and not fit.settings.align_only
    return ClassEvidence(
        disc=disc,
        halves=halves,
        weights=weights,
        labels=sample.gather(fit.matches.labels)[everyone],
        log_ratios=sample.gather(fit.matches.evidence)[everyone],
        decoys=_decoy_evidence(fit, np.resize(np.flatnonzero(everyone), DECOYS)),
        diameter=sample.diameter,
        filaments=sample.filaments,
        least_mean=np.log(classes) if may_cluster_noise else -np.inf,
    )


def _decoy_evidence(fit: ClassModel, places: np.ndarray) -> np.ndarray:
    """Search pure noise, with the spectra and CTFs of the picks at these places of the sample."""
    sample = fit.sample
    weights = sample.gather(sample.weights)[places]
    shape = len(places), len(sample.disc), 2
    noise = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)[..., 0]
    decoys = Batch(
        spectra=noise * sample.disc.spread(np.sqrt(weights)),
        weights=weights,
        rejection=np.zeros(len(places), np.int8),
    )
    match = fit.matcher(np.arange(len(fit.sizes)))

    def work(part: np.ndarray) -> np.ndarray:
        return match(sample.all_rows[places], decoys, part).evidence

    return np.concatenate(list(fit.pool.map(work, blocks(np.arange(len(places)), BLOCK))))
