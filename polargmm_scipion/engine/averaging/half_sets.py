"""The sums of one class, from particles whose poses are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..models.base import Matches, take
from ..operators.fourier import FourierDisc
from ..preparation.whitening import Batch, Preparation
from .averages import Aligner


class HalfSets(NamedTuple):
    """What `class_average` starts from."""

    disc: FourierDisc
    sums: np.ndarray  # (2, len(disc)) of aligned spectra
    weights: np.ndarray  # (2, rings)


def sum_half_sets(
    prepare: Preparation, rows: np.ndarray, poses: Matches, halves: np.ndarray
) -> HalfSets:
    """Read this rank's `rows`, which are in the `halves` 0 or 1, and sum every rank's."""
    disc, align = prepare.disc, Aligner(prepare.disc)

    def work(places: np.ndarray, batch: Batch) -> np.ndarray:
        odd, found = halves[places], np.zeros_like(nothing)
        sums = align(batch.spectra, take(poses, places), odd)
        found[: len(sums), : align.pixels] = sums
        found[:, align.pixels :] = np.stack([1 - odd, odd]) @ batch.weights
        return found

    nothing = np.zeros((2, align.pixels + disc.rings), np.float32)
    total = prepare.pool.sum(sum(prepare.map(work, rows, disc), nothing))
    return HalfSets(disc, align.spectra(total[:, : align.pixels]), total[:, align.pixels :])
