"""The particles that the model is fitted on, prepared once and kept."""

from __future__ import annotations

import os
import tempfile

import numpy as np

from ...errors import InputError
from ..operators.basis import SteerableBasis
from ..operators.fourier import FourierDisc
from ..parallel.pool import Pool, blocks
from ..runtime import Runtime
from .duplicates import DuplicateCheck
from .whitening import Batch, Preparation

FOLDS = 8
PCA_PARTICLES = 2500  # the covariance has blocks of a dozen functions at most, so these suffice


class Sample:
    """A random subset of the particles, dealt into folds. Each rank holds its share.

    Arrays of length `len(sample)` are this rank's; `gather` turns them into the whole sample's.
    """

    def __init__(
        self,
        prepare: Preparation,
        rows: np.ndarray,
        disc: FourierDisc,
        pool: Pool,
        runtime: Runtime,
        duplicates: DuplicateCheck | None = None,
    ) -> None:
        """Prepare the particles in `rows`, which are as `draw_rows` gives them.

        Picks that might be `duplicates` of each other share a fold.
        """
        self.pool, self.all_rows, self._prepare, self._runtime = pool, rows, prepare, runtime
        self.highest_frequency = float(prepare.disc.ring_frequencies[-1])  # that the images hold
        self.diameter, self.filaments = prepare.diameter, prepare.filaments
        #: Of the whole set, if its angles are to be searched near them.
        self.psi_priors = prepare.particles.psi_priors if self.filaments else None
        # Each rank gets its part of the first particles, which the PCA is run on.
        parts = np.split(np.arange(len(rows)), [PCA_PARTICLES])
        mine = np.concatenate([pool.share(part) for part in parts])
        self.places = mine[np.argsort(rows[mine])]
        self.rows = rows[self.places]
        self.origins = prepare.origins[rows]  # of the whole sample, in Å
        self._read(disc)
        usable = self.gather(self.usable)
        groups = (rows if duplicates is None else duplicates.copies[rows])[usable]
        folds = np.full(len(rows), -1)
        folds[usable] = np.cumsum(np.diff(groups, prepend=groups[0]) != 0) % FOLDS
        self.folds = folds[self.places]
        #: Whether each particle adds to the averages. Of a particle's copies only one does.
        self.counted = np.ones(len(mine), bool)
        self._duplicates = duplicates if (np.diff(groups) == 0).any() else None

    def __len__(self) -> int:
        return len(self.rows)

    def extend(self, frequency: float) -> None:
        """Read the particles again if their spectra do not reach `frequency` (1/Å)."""
        disc = self._prepare.disc.within(frequency)
        if disc.rings > self.disc.rings:
            del self.spectra
            self._read(disc)

    def _read(self, disc: FourierDisc) -> None:
        pool, self.disc = self.pool, disc
        self.spectra = _cache((len(self), len(disc)), self._runtime)
        self.weights = np.empty((len(self), disc.rings), np.float32)
        self.usable = np.empty(len(self), bool)

        def fill(part: np.ndarray, batch: Batch) -> None:
            self.spectra[part], self.weights[part], rejection = batch
            self.usable[part] = rejection == 0

        list(self._prepare.map(fill, self.rows, disc))
        self.count = int(pool.sum(self.usable.sum()))
        if not self.count:
            raise InputError("almost no particle is usable; remove the broken images and CTFs")
        self.mean_weights = (pool.sum(self.weights.sum(0, float)) / self.count).astype(np.float32)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Join every rank's per-particle `values`, in the order of `all_rows`."""
        return self.pool.assemble(values, self.places, len(self.all_rows))

    def discount_copies(self, shifts: np.ndarray, angles: np.ndarray) -> None:
        """Renew `counted` for these poses. Noise that counted twice would pass for signal."""
        if self._duplicates is not None:
            ranks = np.where(self.gather(self.usable), 0, np.nan)  # all tie, so the first stays
            poses = self.gather(shifts), self.gather(angles)
            self.counted = ~self._duplicates.extra(*poses, ranks, self.all_rows)[self.places]

    def locate(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Return this rank's rows among the `chosen` places, their order there, and the count."""
        rows = np.flatnonzero(np.isin(self.places, chosen))
        return rows, np.searchsorted(np.sort(chosen), self.places[rows]), len(chosen)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
        """`locate` up to `count` usable particles, chosen at random."""
        return self.locate(rng.permutation(np.flatnonzero(self.gather(self.usable)))[:count])

    def principal_components(
        self, basis: SteerableBasis, shifts: np.ndarray, count: int | None, centred: bool = False
    ) -> tuple[SteerableBasis, np.ndarray, np.ndarray]:
        """Run steerable PCA on the moved particles, about their mean if `centred`, else about 0.

        Return the strongest `count` components (all for None), their variances and the mean, which
        is the same at every angle.
        """

        def moments(block: np.ndarray) -> np.ndarray:
            z = basis.expand(self.spectra, shifts=shifts[block], rows=block)
            return np.vstack([basis.covariance(z, z), z.real.sum(axis=0) * (basis.orders == 0)])

        rows = np.flatnonzero(self.usable & (self.places < PCA_PARTICLES))
        nothing = np.zeros((len(basis) + 1, len(basis)))
        found = self.pool.sum(sum(self.pool.map(moments, blocks(rows, 256)), nothing))
        found /= max(self.pool.sum(len(rows)), 1)
        second, mean = found[:-1], found[-1:]
        components, variances = basis.principal_components(second - centred * mean.T @ mean)
        spectrum = basis.synthesise(mean, self.mean_weights)
        kept = np.sort(np.argsort(-variances)[:count])
        return components.take(kept), variances[kept], components.expand(spectrum)[0, kept]


def draw_rows(copies: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `size` rows or just over, in random order. A pick's `copies` come along with it."""
    places = np.empty(len(copies), int)
    places[rng.permutation(len(copies))] = np.arange(len(copies))
    places = places[copies]
    last = min(size, len(copies)) - 1
    rows = np.flatnonzero(places <= np.partition(places, last)[last])
    return rows[np.argsort(places[rows], kind="stable")]


def _cache(shape: tuple[int, int], runtime: Runtime) -> np.ndarray:
    """Return room for spectra: in memory within the budget, else in a file that has no name."""
    size = shape[0] * shape[1] * np.dtype(np.complex64).itemsize
    if size <= runtime.cache_bytes:
        return np.empty(shape, np.complex64)
    try:
        with tempfile.TemporaryFile(dir=runtime.scratch) as file:
            if hasattr(os, "posix_fallocate"):  # a full disk fails here, not later with SIGBUS
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, np.complex64, "w+", shape=shape))
    except OSError as error:
        raise InputError(
            f"{runtime.scratch or tempfile.gettempdir()}: cannot hold a cache of "
            f"{size / 2**20:.0f} MB ({error.strerror}); choose another scratch folder"
        ) from error
