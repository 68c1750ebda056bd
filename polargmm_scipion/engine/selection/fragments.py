"""How much of a class the views of a molecule explain, whole or in part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.fourier import power
from ..operators.grids import ring_grid
from .evidence import ClassEvidence
from .picks import ReferenceParts
from .sampling import LINE_DIRECTIONS, SHIFT_REACH


class Overlap(NamedTuple):
    whole: float  # the share of the class's power that the best view explains
    part: float  # likewise for the best part of a view
    contrast: float  # the class's, over that of the best view


class Overlaps:
    """Lays classes over some views and their parts, in every pose and in both hands."""

    def __init__(self, evidence: ClassEvidence, views: np.ndarray) -> None:
        self._evidence = evidence
        transfers = evidence.transfers
        templates = ReferenceParts(
            evidence.disc, evidence.averages[views], transfers, evidence.diameter
        )
        self._basis = basis = templates.basis
        self._amplitudes = basis.disc.spread(np.sqrt(transfers))
        self._pieces = templates.pieces
        self._parts = templates.is_part
        self._energies = power(self._pieces).sum(axis=2) + 1e-20
        self._ramps = basis.disc.ramps(ring_grid(1.5 * SHIFT_REACH * evidence.diameter, 4))
        turns = np.r_[LINE_DIRECTIONS, -LINE_DIRECTIONS][:, None] ** basis.distinct_orders
        self._synthesis = turns.astype(np.complex64).view(np.float32).T

    def __call__(self, index: int) -> Overlap:
        basis = self._basis
        evidence = self._evidence
        spectra = np.stack([evidence.averages[index], evidence.noise[index]])
        spectra = spectra[:, : len(basis.disc)] * self._amplitudes
        total, noise = power(basis.expand(spectra)).sum(axis=1)
        moved = basis.expand(spectra[0] * self._ramps)
        posed = np.concatenate([moved, basis.mirror(moved)]).conj().T

        def best_products(pieces: np.ndarray) -> np.ndarray:
            terms = np.stack([pieces[:, rows] @ posed[rows] for rows in basis.order_slices], -1)
            return (terms.view(np.float32) @ self._synthesis).max(axis=(1, 2))

        products = np.stack(list(map(best_products, self._pieces)))
        contrasts = products / self._energies
        shares = products * contrasts / max(total - noise, total / 2, 1e-20)
        best = shares[:, 0].argmax()
        return Overlap(shares[best, 0], (shares[:, 1:] * self._parts).max(), contrasts[best, 0])
