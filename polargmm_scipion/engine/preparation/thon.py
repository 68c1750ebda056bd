"""Hold the stated CTF and pixel size against the images' Thon rings.

Particles of like defocus are pooled into a few spectra. What all of those share may be the
molecule's own spectrum, so only their differences count: Thon rings move with the defocus, and
nothing else does. The phase of a ring goes with wavelength * defocus / pixel size², so a wrong
pixel size or voltage shows as rings that fit once every frequency is scaled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..ctf import Ctf, electron_wavelength
from ..operators.fourier import FourierDisc
from ..operators.statistics import significance_threshold
from ..parallel.pool import Pool, blocks
from .measures import SURVEY, windowed_powers
from .noise import FEWEST_IMAGES
from .reading import Reader

POOLS = 16  # of like defocus, that the surveyed particles are dealt into; a judgement
THON_RINGS = 80  # Fourier rings of the box; the first Thon rings lie within these
SCALES = np.geomspace(1 / 9, 9, 441)  # true pixel size / stated, by 1%, to beyond a binning of 8
CALIBRATION = 0.025  # the relative error that a stated pixel size may have; a judgement
STATED = np.abs(np.log(SCALES)) < CALIBRATION
VOLTAGES = np.array([80, 100, 120, 200, 300])  # kV, at which microscopes are run
SEPARATE = 0.1  # an optics group with this share is checked on its own, so ten are at most
CONTRADICTION = 3  # the best scale's score over that of the stated one; a judgement
RINGS_SEEN = significance_threshold(len(SCALES))  # standard deviations, at any of the scales


class _Scores(NamedTuple):
    """Products (scales, pools) of the spectra with the rings that each scale predicts."""

    matches: np.ndarray
    #: Of what the stated CTF cannot explain at any strength in each ring. A molecule with a steep
    #: spectrum or a layer line shows the CTF in a few rings only, and other scales fit those too.
    unexplained: np.ndarray
    variances: np.ndarray
    varied: bool  # whether the pools differ enough in defocus to outweigh their differences in ice


def thon_doubts(read: Reader, pool: Pool) -> list[str]:
    """Return a sentence if the rings contradict the metadata. Images without rings pass."""
    ctf = read.particles.ctf
    count = len(read.groups)
    if ctf is None:
        return []
    defocus = np.broadcast_to(np.add(ctf.defocus_u, ctf.defocus_v, dtype=float), count)
    voltages = np.broadcast_to(ctf.voltage, count)
    large = np.bincount(read.groups) >= SEPARATE * count
    alone = [np.arange(large.size) == group for group in np.flatnonzero(large)]
    doubts = []
    for groups in [*alone, ~large]:
        rows = np.flatnonzero(groups[read.groups] & read.usable_ctf)
        by_defocus = rows[np.argsort(defocus[rows], kind="stable")]
        scores = _scores(read, ctf, by_defocus, pool)
        if scores is None:
            continue
        voltage = float(np.median(voltages[rows]))
        if doubt := _doubt(scores, read.disc.pixel_size, voltage):
            doubts.append(f"{read.whose(groups)} have Thon rings that {doubt}")
    return doubts


def _doubt(scores: _Scores, pixel_size: float, voltage: float) -> str | None:
    joint, separate = _z_scores(scores.matches, scores.variances)
    joint_unexplained, separate_unexplained = _z_scores(scores.unexplained, scores.variances)
    stated = joint[STATED].max()
    place = joint.argmax()
    # Were each pool's own best fit at one scale, they would score this much together.
    possible = separate * np.sqrt(POOLS) if separate > RINGS_SEEN else 0
    is_clear_best = joint[place] > max(CONTRADICTION * stated, possible / 2)
    if is_clear_best and joint_unexplained[place] > RINGS_SEEN:
        return _what_would_fit(SCALES[place], pixel_size, voltage)
    if scores.varied and stated < RINGS_SEEN < separate_unexplained:
        return (
            "do not lie where the stated CTF puts them. Check the pixel size, the voltage and any "
            "phase shift, and that the defocus values belong to these micrographs."
        )
    return None


def _what_would_fit(scale: float, pixel_size: float, voltage: float) -> str:
    """Name each value that would move the rings as a pixel size of `scale` times the stated one."""
    other_size = f"a pixel size of {scale * pixel_size:.2f} Å, and not the stated {pixel_size:g} Å"
    binning = "Give the pixel size of the extracted images, after any binning"
    defocus = f"the stated defocus is {scale**2:.2g} times the true one; estimate the CTF again"
    voltage_scales = np.sqrt(electron_wavelength(voltage) / electron_wavelength(VOLTAGES))
    misfits = np.abs(np.log(voltage_scales / scale))
    if misfits.min() > CALIBRATION:
        return f"fit {other_size}. {binning}. If it is right, {defocus}."
    other_voltage = f"a voltage of {VOLTAGES[misfits.argmin()]} kV, and not {voltage:g} kV"
    return (
        f"fit either {other_size}, or {other_voltage}; the rings cannot tell which. "
        f"{binning}, and the microscope's voltage. If both are right, {defocus}."
    )


def _z_scores(products: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.floating]:
    """Return the scores (scales,) of all pools jointly, and a typical pool's at its best scale."""
    joint = products.sum(axis=1) / np.sqrt(variances.sum(axis=1))
    each_best = np.max(products / np.sqrt(variances), axis=0)
    return joint, np.median(each_best)


def _scores(read: Reader, ctf: Ctf, rows: np.ndarray, pool: Pool) -> _Scores | None:
    """Match the spectra of `rows`, which are in order of defocus, with the rings of each scale."""
    size = min(rows.size, SURVEY) // POOLS
    if size < FEWEST_IMAGES:
        return None
    disc = read.disc.cut(THON_RINGS)
    detrend = _detrending(disc)

    def measure(start: int) -> tuple[np.ndarray, ...]:
        """Return a pool's log spectra, its ripple at each scale, and its stated CTF² by ring."""
        members = np.sort(rows[start : start + size])
        log_powers = np.log(_usable_powers(read, disc, members, pool) + 1e-20)
        some = ctf.take(members[:: size // 4])
        squares = some.evaluate(disc.frequencies.real, disc.frequencies.imag) ** 2
        ripples = _rings(some, disc.ring_frequencies)
        return log_powers @ detrend, ripples @ detrend, disc.ring_means(squares.mean(axis=0))

    starts = np.linspace(0, rows.size - size, POOLS, dtype=int).tolist()
    spectra, ripples, stated = zip(*pool.map(measure, starts))
    sizes = np.array([len(each) for each in spectra])
    if sizes.min() < 2:
        return None
    means = np.stack([each.mean(axis=0) for each in spectra])
    # The scatter within the pools gives the error, with whatever ties neighbouring rings together.
    scatter = np.concatenate(spectra) - means.repeat(sizes, axis=0)
    covariance = scatter.T @ scatter / (sizes.sum() - POOLS)

    differences = means - means.mean(axis=0)  # (pools, rings)
    whole = np.stack(ripples, axis=1)  # (scales, pools, rings)
    templates = whole - whole.mean(axis=1, keepdims=True)
    unexplained = _unexplained(differences, np.stack(stated), detrend)
    return _Scores(
        matches=np.sum(templates * differences, axis=2),
        unexplained=np.sum(templates * unexplained, axis=2),
        variances=np.sum(templates @ covariance * templates, axis=2) / sizes + 1e-20,
        varied=bool(np.linalg.norm(templates[STATED]) > np.linalg.norm(whole[STATED]) / 2),
    )


def _usable_powers(read: Reader, disc: FourierDisc, rows: np.ndarray, pool: Pool) -> np.ndarray:
    """Return the (images, rings) power spectra of the usable images among `rows`."""
    parts = blocks(rows, read.block_size)

    def powers(index: int, raw: np.ndarray) -> np.ndarray:
        images, rejection = read(parts[index], raw)
        return windowed_powers(disc, images, read.taper)[rejection == 0]

    return np.concatenate(list(read.ahead(powers, parts, pool)))


def _detrending(disc: FourierDisc) -> np.ndarray:
    """Return the matrix (rings, rings) that weights rings by precision and takes a cubic away."""
    weights = np.diag(np.sqrt(disc.ring_sizes))
    cubics, _ = np.linalg.qr(weights @ np.vander(np.linspace(-1, 1, disc.rings), 4))
    return weights - weights @ cubics @ cubics.T


def _unexplained(differences: np.ndarray, stated: np.ndarray, detrend: np.ndarray) -> np.ndarray:
    """Return the (pools, rings) residuals of a fit of the `stated` CTF², free in each ring."""
    causes = np.einsum("pr,rs->psr", stated - stated.mean(axis=0), detrend)
    design = causes.reshape(differences.size, -1)
    strengths = np.linalg.lstsq(design, differences.ravel(), 1e-6)[0]
    return differences - causes @ strengths


def _rings(ctf: Ctf, frequencies: np.ndarray) -> np.ndarray:
    """Return the ripple that some CTFs leave in their mean spectrum, as (scales, rings)."""
    k = frequencies / SCALES[:, None]
    phases = np.concatenate([ctf.phases(k, 0 * k), ctf.phases(0 * k, k)])
    # The rings fade outward, and the box blurs those that are too close together.
    magnitudes = np.abs(phases)
    envelope = np.exp(-(np.gradient(phases, axis=2) ** 2)) / np.maximum(magnitudes, np.pi)
    past_first_peak = magnitudes > np.pi / 2
    return -np.mean(np.cos(2 * phases) * envelope * past_first_peak, axis=0)
