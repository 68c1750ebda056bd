"""The sufficient statistics from which an M-step makes references."""

from __future__ import annotations

from typing import NamedTuple, Sequence, TypeVar

import numpy as np

from ..operators.basis import SteerableBasis
from ..operators.kernels.weigh import accumulate
from ..operators.packing import floats
from ..parallel.pool import Pool

_Self = TypeVar("_Self", bound="Sums")


class Sums(NamedTuple):
    """Sums over the particles of each reference: equation 4 of docs/method.md.

    `stack` puts an axis in front of these shapes, for folds or half sets.
    """

    images: np.ndarray  # (references, functions) of aligned images
    weights: np.ndarray  # (references, rings) of the squared CTF over the noise
    counts: np.ndarray  # (references,) of posterior probabilities

    @classmethod
    def empty(cls, references: int, basis: SteerableBasis) -> Sums:
        return cls(
            images=np.zeros((references, len(basis)), np.complex64),
            weights=np.zeros((references, basis.disc.rings), np.float32),
            counts=np.zeros(references, np.float32),
        )

    @classmethod
    def stack(cls: type[_Self], parts: Sequence[Sums]) -> _Self:
        return cls(*map(np.stack, zip(*parts)))

    def add(
        self,
        labels: np.ndarray,
        aligned: np.ndarray,
        weights: np.ndarray,
        rows: np.ndarray,
        shares: np.ndarray | float = 1.0,
        gains: np.ndarray | float = 1.0,
    ) -> None:
        """Add (n, functions) `aligned` images to the references `labels`, in order.

        The images are of the particles `rows` of the (particles, rings) `weights`. `shares` are
        their posterior probabilities, and `gains` their contrasts.
        """
        accumulate(
            np.ascontiguousarray(rows, np.intp),
            labels.astype(np.intp),
            np.full(len(rows), shares, np.float32),
            np.full(len(rows), gains, np.float32),
            floats(aligned),
            weights,
            floats(self.images),
            self.weights,
            self.counts,
        )

    def over_ranks(self: _Self, pool: Pool) -> _Self:
        return type(self)(*map(pool.sum, self))
