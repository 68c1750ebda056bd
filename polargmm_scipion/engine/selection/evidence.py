"""What the selection knows of the classes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from ..averaging.averages import Aligner
from ..columns import take
from ..models.class_model import ClassModel
from ..operators.fourier import FourierDisc
from ..operators.kernels.likelihood import RISK
from ..operators.statistics import weighted_quantile
from ..parallel.pool import blocks
from ..preparation.sample import BLOCK
from ..shapes import padded_weights
from .sampling import FINEST_CYCLES

MIN_RELIABLE_SIZE = 10  # particles; the average of fewer is too noisy to hold other classes against
EXPLAINED_SHARE = 0.75  # of an image's power: what another must explain to stand for it
#: A picker that takes the best of every thousand patches of noise lets them earn this many nats.
#: Their average then looks like its template (Henderson 2013).
PICKING_GAIN = np.log(1000)


@dataclass(frozen=True)
class ClassEvidence:
    """Finished classes, with white particles. Duplicate picks count nowhere in it."""

    disc: FourierDisc
    halves: np.ndarray  # (classes, 2, len(disc)) each half set's average; CTF-corrected, unfiltered
    weights: np.ndarray  # (classes, 2, rings) 1 / the variance of their noise
    labels: np.ndarray  # (particles,)
    log_ratios: np.ndarray  # (particles,) log-likelihood against pure noise
    residuals: np.ndarray  # (particles,) the power left without the average, in noise variances
    energies: np.ndarray  # (particles,) the power of the average under each one's CTF, likewise
    diameter: float  # Å
    filaments: bool = False  # the classes are segments that lie horizontal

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
    def transfers(self) -> np.ndarray:
        """A typical particle's squared CTF over the noise, by ring."""
        return self.weights.sum(axis=(0, 1)) / np.float32(len(self.labels))

    @cached_property
    def mean_log_ratios(self) -> np.ndarray:
        return self._means(self.log_ratios)

    @cached_property
    def least_log_ratios(self) -> np.ndarray:
        """What the members earn on average, at the least.

        Half sets that were aligned to one average agree even on noise, so the FRC cannot tell
        signal. The likelihood can: a particle earns it against averages that it has no part in, so
        pure noise earns less than nothing on the whole.
        """
        return self.mean_log_ratios - self._margins(self.log_ratios)

    @cached_property
    def has_signal(self) -> np.ndarray:
        return self.least_log_ratios > 1

    @cached_property
    def explained(self) -> np.ndarray:
        """The share of its members' signal that each average accounts for, at the most.

        Noise, neighbours and the specimen's own variation leave something in every class. The
        classes that fit best show how much that is, and how much it varies.
        """
        residuals = self._means(self.residuals)
        low, high = (
            weighted_quantile(residuals, self.sizes * self.has_signal, q) for q in (0.1, 0.3)
        )
        excess = residuals - self._margins(self.residuals) - (high + 2 * (high - low))
        energies = self._means(self.energies) + 1e-6
        return energies / (energies + excess.clip(min=0))

    @cached_property
    def reliable(self) -> np.ndarray:
        """Tell for each class whether others can be held against it."""
        return (
            self.has_signal
            & (self.sizes >= MIN_RELIABLE_SIZE)
            & (self.explained >= EXPLAINED_SHARE)
        )

    @cached_property
    def votes(self) -> np.ndarray:
        """Each class's weight in a vote. Neither many faint picks nor a little gold prevail."""
        return np.sqrt(self.sizes * self.mean_log_ratios.clip(0))

    @property
    def _shares(self) -> np.ndarray:
        weights = self.disc.spread(self.weights) + np.float32(1e-12)
        return weights / weights.sum(axis=1, keepdims=True)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values, len(self.halves)) / self.sizes.clip(1)

    def _margins(self, values: np.ndarray) -> np.ndarray:
        """Return how far each class's mean may be off, at the accepted risk, by Student's t."""
        # The 4 keeps a few members that happen to be alike from claiming no error.
        scatter = self._means(np.square(values - self._means(values)[self.labels]))
        freedom = (self.sizes - 1).clip(1)
        errors = np.sqrt((scatter + 4 / self.sizes.clip(1)) / freedom)
        return np.where(self.sizes > 1, special.stdtrit(freedom, 1 - RISK) * errors, np.inf)


def class_evidence(
    fit: ClassModel, counted: np.ndarray, residuals: np.ndarray, energies: np.ndarray
) -> ClassEvidence:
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
    labels, ratios, residuals, energies = (
        sample.gather(column)[everyone]
        for column in (fit.matches.labels, fit.matches.evidence, residuals, energies)
    )
    return ClassEvidence(
        disc=disc,
        halves=halves,
        weights=weights,
        labels=labels,
        log_ratios=ratios,
        residuals=residuals,
        energies=energies,
        diameter=sample.diameter,
        filaments=sample.filaments,
    )
