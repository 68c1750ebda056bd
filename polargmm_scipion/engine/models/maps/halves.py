"""The M-step: two half maps by least squares, and the filter that their agreement calls for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...columns import TINY
from ...operators.fourier import power
from ...operators.slices import Cube, Slicer

#: Of a shell's mean weight. It only holds back the parts that hardly any particle has seen.
UNSEEN_RIDGE = 0.02
SOLVER_STEPS = 2  # the next iteration goes on from them
FSC_THRESHOLD = 0.143  # Rosenthal and Henderson (2003)


class HalfMaps(NamedTuple):
    """Unfiltered maps of the two half sets."""

    cube: Cube
    maps: np.ndarray  # (2, size, size, size)
    sampling: np.ndarray  # the weight behind each entry of their spectra

    @classmethod
    def solve(
        cls, slicer: Slicer, sums: np.ndarray, weights: np.ndarray, start: np.ndarray
    ) -> HalfMaps:
        """Take preconditioned conjugate gradient steps on equation 6 of docs/method.md.

        `sums` and `weights` are (2, directions, frequencies), and `start` holds two maps.
        """
        cube = slicer.cube
        sampling = slicer.sampling(weights)
        ridge = cube.typical(sampling.mean(axis=0)) * np.where(cube.in_band, UNSEEN_RIDGE, 1)

        def misfit(maps: np.ndarray, target: np.ndarray | float) -> np.ndarray:
            seen = slicer.back_project(target - slicer.project(maps) * weights)
            return (seen - cube.filtered(maps, ridge)) * cube.inside

        maps = start * cube.inside
        residual = misfit(maps, sums)
        direction = np.zeros_like(maps)
        last_norm = np.ones(1, np.float32)
        for _ in range(SOLVER_STEPS):
            preconditioned = cube.filtered(residual, 1 / (sampling + ridge)) * cube.inside
            norm = _dots(residual, preconditioned)
            direction = preconditioned + norm / last_norm * direction
            last_norm = norm
            change = -misfit(direction, 0.0)
            length = norm / _dots(direction, change)
            maps = maps + length * direction
            residual = residual - length * change
        return cls(cube, maps, sampling)

    def each(self) -> np.ndarray:
        """Return each half's map under its Wiener filter."""
        ratios = self._signal_to_noise()
        return self.cube.filtered(self.maps, ratios / (ratios + 1)) * self.cube.inside

    def joined(self) -> np.ndarray:
        """Return the map of both halves under its Wiener filter."""
        ratios = self._signal_to_noise()
        gains = ratios / (ratios.sum(axis=0) + 1)
        return self.cube.filtered(self.maps, gains).sum(axis=0) * self.cube.inside

    def fsc(self) -> np.ndarray:
        return self.cube.fsc(*self.maps)

    def resolution(self, threshold: float = FSC_THRESHOLD) -> float:
        """Return in Å where the halves' FSC falls below a threshold, or else its last shell."""
        shells = shells_above(self.fsc(), threshold)
        return self.cube.side / shells if shells else np.inf

    def _signal_to_noise(self) -> np.ndarray:
        """The signal's power is the same throughout a shell, and the noise's is 1 / sampling."""
        cube = self.cube
        one, other = cube.spectrum(self.maps)
        weights = self.sampling.prod(axis=0, dtype=float) / (self.sampling.sum(axis=0) + TINY)
        signal = cube.shell_means(weights * (one * other.conj()).real).clip(0)
        noise = cube.shell_means(weights * power(one - other)) + 1e-6 * signal
        ratios = signal / (noise * cube.shell_means(weights) + 1e-60)
        ratios[0] = ratios[1]
        return self.sampling * ratios[cube.shell] * cube.in_band


def shells_above(fsc: np.ndarray, threshold: float) -> int:
    """Return the last shell before the curve first falls below the threshold."""
    return int(np.logical_and.accumulate(fsc[1:] >= threshold).sum())


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=(1, 2, 3), keepdims=True) + np.float32(1e-30)
