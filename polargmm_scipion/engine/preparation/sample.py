"""The particles that a model is fitted on, prepared once and kept."""

from __future__ import annotations

import os
import tempfile
from typing import Any, Callable, Iterator, NamedTuple

import numpy as np

from ...errors import InputError
from ..columns import Columns, State
from ..operators.basis import SteerableBasis
from ..operators.fourier import FourierDisc
from ..parallel.pool import Result, blocks
from ..runtime import Runtime
from .duplicates import DuplicateCheck
from .whitening import Batch, Preparation

FOLDS = 8  # so that a particle meets averages of seven eighths of the sample
PCA_PARTICLES = 2500  # the covariance has blocks of a dozen functions at most, so these suffice
BLOCK = 256  # particles that a thread takes at once; no result depends on it but for rounding


class Draw(NamedTuple):
    """Some particles of the whole sample, as one rank sees them."""

    rows: np.ndarray  # this rank's, in rising order
    order: np.ndarray  # the place of each among all that were drawn
    size: int  # on all ranks


class Sample:
    """A random subset of the particles, dealt into folds. Each rank holds its share.

    Arrays of length `len(sample)` are this rank's; `gather` turns them into the whole sample's.
    """

    disc: FourierDisc
    spectra: np.ndarray  # (len(sample), len(disc)) as in a `Batch`
    weights: np.ndarray  # (len(sample), rings)
    mean_weights: np.ndarray  # (rings,) of a typical particle
    rejection: np.ndarray  # (len(sample),) Rejection codes
    usable: np.ndarray  # (len(sample),) not rejected, and not held back
    count: int  # usable particles on all ranks

    def __init__(
        self,
        prepare: Preparation,
        rows: np.ndarray,
        cycles: float,
        runtime: Runtime,
        duplicates: DuplicateCheck | None = None,
        halves: np.ndarray | None = None,
        source: Sample | None = None,
    ) -> None:
        """Prepare the particles in `rows`, in random order, for a band of `cycles` across one.

        Picks that might be `duplicates` of each other share a fold. If the whole set has been dealt
        into `halves` 0 and 1, those are the only two folds. Nothing is read if a `source` holds
        all the rows in that band.
        """
        self._prepare = prepare
        self._runtime = runtime
        self.pool = prepare.pool
        self.particles = prepare.particles
        self.diameter = prepare.diameter
        self.filaments = prepare.filaments
        self.highest_frequency = float(prepare.disc.ring_frequencies[-1])  # that the images hold
        #: Of the whole set, if its angles are to be searched near them.
        self.psi_priors = prepare.particles.psi_priors if self.filaments else None

        #: The whole sample's rows of the set, in random order, and their starting origins in Å.
        self.all_rows = rows
        self.origins = prepare.origins[rows]
        # Each rank gets its part of the first particles, which the PCA is run on.
        parts = np.split(np.arange(len(rows)), [PCA_PARTICLES])
        mine = np.concatenate([self.pool.share(part) for part in parts])
        if source is not None:
            mine = source.own_places(rows)
        #: This rank's places in `all_rows`, and its rows of the set, which rise.
        self.places = mine[np.argsort(rows[mine])]
        self.rows = rows[self.places]
        self._read(self._disc_for(cycles), source)

        usable = self.gather(self.usable)
        groups = (rows if duplicates is None else duplicates.copies[rows])[usable]
        starts_group = np.diff(groups, prepend=groups[0]) != 0
        folds = np.full(len(rows), -1)
        folds[usable] = np.cumsum(starts_group) % FOLDS if halves is None else halves[rows[usable]]
        #: From 0; -1 if it is not usable. Even and odd folds are the two half sets.
        self.folds = self._folds = folds[self.places]
        #: Whether each particle adds to the averages. Of a particle's copies only one does.
        self.counted = np.ones(len(mine), bool)
        self._duplicates = None if starts_group[1:].all() else duplicates

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_whole_set(self) -> bool:
        """Whether this rank holds every particle of the set."""
        return len(self) == len(self.particles)

    def extend(self, cycles: float, rings: int = 0) -> None:
        """Read the particles again if their spectra fall short of this band, or of `rings`."""
        disc = self._prepare.disc.cut(max(self._disc_for(cycles).rings, rings))
        if disc.rings > self.disc.rings:
            del self.spectra
            self._read(disc)

    def use_first(self, count: int) -> None:
        """Hold back all particles after the first `count`, as if they had been rejected."""
        self.folds = np.where(self.places < count, self._folds, -1)
        self.usable = self.folds >= 0
        self.count = int(self.pool.sum(self.usable.sum()))

    def _disc_for(self, cycles: float) -> FourierDisc:
        """A mask spreads each frequency by one cycle across the diameter."""
        return self._prepare.disc.within((cycles + 1) / self.diameter)

    def _read(self, disc: FourierDisc, source: Sample | None = None) -> None:
        self.disc = disc
        self.spectra = _cache((len(self), len(disc)), self._runtime)
        self.weights = np.empty((len(self), disc.rings), np.float32)
        self.rejection = np.empty(len(self), np.int8)

        def fill(part: np.ndarray, batch: Batch) -> None:
            self.spectra[part] = batch.spectra
            self.weights[part] = batch.weights
            self.rejection[part] = batch.rejection

        supplier = self._prepare if source is None else source
        list(supplier.map(fill, self.rows, disc))
        self.usable = self.rejection == 0
        self.count = int(self.pool.sum(self.usable.sum()))
        if not self.count:
            raise InputError("almost no particle is usable; remove the broken images and CTFs")
        total = self.pool.sum(self.weights.sum(axis=0, dtype=float))
        self.mean_weights = (total / self.count).astype(np.float32)

    def own_places(self, rows: np.ndarray) -> np.ndarray:
        """Return the places in `rows` of the particles that this rank holds."""
        return np.flatnonzero(np.isin(rows, self.rows))

    def map(
        self,
        work: Callable[[np.ndarray, Batch], Result],
        rows: np.ndarray,
        disc: FourierDisc,
        size: int = BLOCK,
    ) -> Iterator[Result]:
        """Like `Preparation.map`, for `rows` that this rank holds. It follows moved origins."""

        def task(part: np.ndarray) -> Result:
            own = np.searchsorted(self.rows, rows[part])
            moves = self._prepare.origins[rows[part]] - self.origins[self.places[own]]
            batch = Batch(
                spectra=self.spectra[own, : len(disc)] * disc.ramps(moves),
                weights=self.weights[own, : disc.rings],
                rejection=self.rejection[own],
            )
            return work(part, batch)

        return self.pool.map(task, blocks(np.arange(len(rows)), size))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Join every rank's per-particle `values`, in the order of `all_rows`."""
        return self.pool.assemble(values, self.places, len(self.all_rows))

    def gather_table(self, table: Columns) -> Columns:
        """`gather` each column of a named tuple."""
        return type(table)(*map(self.gather, table))

    def scatter_table(self, whole: State, table: Any) -> None:
        """Fill this rank's named tuple from the whole sample's columns of the same names."""
        for name, column in table._asdict().items():
            column[:] = whole[name][self.places]

    def discount_copies(self, shifts: np.ndarray, angles: np.ndarray) -> None:
        """Renew `counted` for these poses. Noise that counted twice would pass for signal."""
        if self._duplicates is not None:
            extra = self._duplicates.extra(
                shifts=self.gather(shifts),
                angles=self.gather(angles),
                evidence=np.zeros(len(self.all_rows)),  # all tie, so the first copy stays
                rejection=self.gather(~self.usable),
                rows=self.all_rows,
            )
            self.counted = ~extra[self.places]

    def locate(self, chosen: np.ndarray) -> Draw:
        """Find this rank's particles among the `chosen` places of `all_rows`."""
        rows = np.flatnonzero(np.isin(self.places, chosen))
        return Draw(rows, np.searchsorted(np.sort(chosen), self.places[rows]), len(chosen))

    def draw(self, size: int, rng: np.random.Generator) -> Draw:
        """Choose up to `size` usable particles at random."""
        usable = np.flatnonzero(self.gather(self.usable))
        return self.locate(rng.permutation(usable)[:size])

    def principal_components(
        self, basis: SteerableBasis, shifts: np.ndarray, count: int | None, centred: bool = False
    ) -> tuple[SteerableBasis, np.ndarray, np.ndarray]:
        """Run steerable PCA on the moved particles, about their mean if `centred`, else about 0.

        Return the strongest `count` components (all for None), their variances and the mean, which
        is the same at every angle (Zhao and Singer 2013).
        """

        def moments(block: np.ndarray) -> np.ndarray:
            images = basis.expand(self.spectra, shifts=shifts[block], rows=block)
            total = images.real.sum(axis=0) * (basis.orders == 0)
            return np.vstack([basis.covariance(images, images), total])

        rows = np.flatnonzero(self.usable & (self.places < PCA_PARTICLES))
        nothing = np.zeros((len(basis) + 1, len(basis)))
        totals = self.pool.sum(sum(self.pool.map(moments, blocks(rows, BLOCK)), nothing))
        covariance, mean = np.split(totals / max(self.pool.sum(len(rows)), 1), [-1])
        if centred:
            covariance -= mean.T @ mean
        components, variances = basis.principal_components(covariance)
        spectrum = basis.synthesise(mean, self.mean_weights)
        kept = np.sort(np.argsort(-variances)[:count])
        return components.take(kept), variances[kept], components.expand(spectrum)[0, kept]


def draw_rows(copies: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `size` rows or just over, in random order. A pick's `copies` come along with it."""
    places = np.argsort(rng.permutation(len(copies)))[copies]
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
