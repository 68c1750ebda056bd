"""Print the scoring kernel's rate beside this machine's float32 matrix-product rate, on one core.

    python benchmarks/kernel.py

The kernel runs at the size of the screen in a job of 100 classes. Only the multiplications and
additions of its two matrix products count; its time includes the copies and the maximum.
"""

from __future__ import annotations

import time
from typing import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from polargmm_scipion.engine.models.marginal.screen import TRIPLES_AT_ONCE
from polargmm_scipion.engine.models.marginal.search import SCREEN_ANGLES, SCREEN_COMPONENTS
from polargmm_scipion.engine.operators.basis import fourier_bessel
from polargmm_scipion.engine.operators.fourier import FourierDisc
from polargmm_scipion.engine.operators.scoring import Correlator, angle_table, peaks

CLASSES, MATRIX, ROUNDS = 100, 1024, 20


def measure() -> tuple[float, float]:
    """Return GFLOPS of the kernel and of a plain matrix product, each the best of its rounds."""
    rng = np.random.default_rng(0)
    modes = fourier_bessel(FourierDisc(96, 3.0), radius=100, frequency=1 / 18)
    basis = modes.take(np.sort(rng.permutation(len(modes))[:SCREEN_COMPONENTS]))
    count = TRIPLES_AT_ONCE // CLASSES
    values = rng.standard_normal((CLASSES + count, 2 * len(basis)), np.float32).view(np.complex64)
    correlate, images = Correlator(basis, values[:CLASSES]), values[CLASSES:]
    table = angle_table(basis, np.linspace(0, 2 * np.pi, SCREEN_ANGLES * basis.orders.max(), False))
    kernel_flops = CLASSES * count * (8 * len(basis) + 2 * table.size)
    square = rng.standard_normal((MATRIX, MATRIX), np.float32)

    with threadpool_limits(1):
        rounds = [
            (_seconds(lambda: peaks(table, correlate(images))), _seconds(lambda: square @ square))
            for _ in range(ROUNDS)
        ]
    kernel, product = np.min(rounds, axis=0)
    return kernel_flops / kernel / 1e9, 2 * MATRIX**3 / product / 1e9


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


if __name__ == "__main__":
    kernel, product = measure()
    print(f"kernel {kernel:.0f} GFLOPS, matrix product {product:.0f}: {kernel / product:.0%}")
