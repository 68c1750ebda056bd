"""What the E-step finds out about each particle. Every field has the shape (particles,)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operators.basis import SteerableBasis


class Matches(NamedTuple):
    """Each particle's most probable reference, and its pose on that reference."""

    labels: np.ndarray  # -1 for none yet
    angles: np.ndarray  # radians
    shifts: np.ndarray  # x + iy in Å, on top of the starting origin
    mirrored: np.ndarray
    confidence: np.ndarray  # posterior probability of the reference
    evidence: np.ndarray  # log-likelihood ratio against pure noise

    @classmethod
    def blank(cls, count: int) -> Matches:
        return cls(
            labels=np.full(count, -1, np.int32),
            angles=np.zeros(count, np.float32),
            shifts=np.zeros(count, np.complex64),
            mirrored=np.zeros(count, bool),
            confidence=np.zeros(count, np.float32),
            evidence=np.zeros(count, np.float32),
        )

    def align(
        self,
        basis: SteerableBasis,
        spectra: np.ndarray,
        rows: np.ndarray | None = None,
        ring_weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return (particles, functions): the `spectra`, or their `rows`, in these poses."""
        images = basis.rotate(basis.expand(spectra, ring_weights, self.shifts, rows), self.angles)
        images[self.mirrored] = basis.mirror(images[self.mirrored])
        return images

    def turn(self, angles: np.ndarray) -> None:
        """Change the poses to follow references that were turned by (references,) `angles`."""
        own = angles[self.labels]
        self.angles[:] += np.where(self.mirrored, -own, own)

    def move(self, shifts: np.ndarray) -> None:
        """Change the poses to follow references that were moved by (references,) `shifts`."""
        own = shifts[self.labels]
        self.shifts[:] += np.where(self.mirrored, -own.conj(), own) * np.exp(-1j * self.angles)


class Posteriors(NamedTuple):
    """Each particle's `Matches`, followed by more figures of its most probable reference."""

    labels: np.ndarray
    angles: np.ndarray
    shifts: np.ndarray
    mirrored: np.ndarray
    confidence: np.ndarray
    evidence: np.ndarray
    gains: np.ndarray  # the particle's contrast over the reference's
    energies: np.ndarray  # of the reference under the particle's CTF, in noise variances
    shift_variances: np.ndarray  # Å², along each axis
    runners_up: np.ndarray  # the next best reference
    margins: np.ndarray  # the log-likelihood that would be lost by going there

    @classmethod
    def blank(cls, count: int) -> Posteriors:
        return cls(
            *Matches.blank(count),
            gains=np.zeros(count, np.float32),
            energies=np.zeros(count, np.float32),
            shift_variances=np.zeros(count, np.float32),
            runners_up=np.zeros(count, np.int32),
            margins=np.zeros(count, np.float32),
        )

    @property
    def matches(self) -> Matches:
        """The same arrays, and not copies."""
        return Matches(*self[: len(Matches._fields)])
