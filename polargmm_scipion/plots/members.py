"""Particles as their class sees them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Sequence

import numpy as np
from PIL import Image

from ..engine import Classification, Particles
from .mosaic import Mosaic, Tile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 64  # pixels; the filter leaves nothing that needs more
_CYCLES = 4.5  # per particle diameter; the standard deviation of the low-pass filter
_IN_A_ROW, _IN_A_GRID = 9, 39  # members shown beside an average


def plot_members(
    figure: Figure, result: Classification, particles: Particles, classes: Sequence[int]
) -> None:
    """Show averages and aligned members: a grid for one class, or a row for each of several."""
    members_mosaic(result, particles, classes).show(figure)


def members_mosaic(result: Classification, particles: Particles, classes: Sequence[int]) -> Mosaic:
    alone = len(classes) == 1
    wanted = _IN_A_GRID if alone else _IN_A_ROW
    tiles, samples = [], sample_members(result, wanted)
    for label in classes:
        rows, shown = samples[label], len(samples[label])
        caption = [(f"#{label + 1}", f"{result.classes.sizes[label]:,}")]
        kept = bool(result.classes.selected[label])
        tiles.append(Tile(result.classes.averages[label], caption, kept or None))
        if shown:
            images = aligned_members(result, particles, rows)
            tiles += [Tile(image, [(str(row + 1), "")], False) for row, image in zip(rows, images)]
        if not alone:
            tiles += [Tile(np.zeros((1, 1)))] * (wanted - shown)
    heading = [
        "The average, then an even sample of its members, aligned and low-pass filtered.",
        "Under each member: its place in the input.",
    ]
    field = particles.box * particles.pixel_size
    return Mosaic(tiles, heading, field, columns=None if alone else wanted + 1)


def sample_members(result: Classification, wanted: int) -> list[np.ndarray]:
    """Return for each class the rows of up to `wanted` members, spread evenly over the input."""
    found = result.particles
    labels = np.where(found.duplicate, -1, found.labels)
    return spread_samples(labels, len(result.classes.sizes), wanted)


def spread_samples(labels: np.ndarray, count: int, wanted: int) -> list[np.ndarray]:
    """Return up to `wanted` evenly spread rows for each of `count` labels. -1 is in no sample."""
    labels = labels.astype(np.int16)  # which sorts fastest
    ends = np.cumsum(np.bincount(labels + 1, minlength=count + 1))
    samples = []
    for members in np.split(np.argsort(labels, kind="stable"), ends)[1:-1]:
        shown = min(wanted, len(members))
        samples.append(members[np.arange(shown) * len(members) // max(shown, 1)])
    return samples


def aligned_members(result: Classification, particles: Particles, rows: np.ndarray) -> np.ndarray:
    """Return small, phase-flipped, filtered images of these particles in their class's frame."""
    poses = result.particles
    centred = centred_images(particles, rows, poses.origins[rows], result.diameter / _CYCLES)
    side = centred.shape[-1]
    middle = side // 2 + 0.5  # Pillow puts a pixel's centre at half-integers
    images = np.empty_like(centred)
    for index, (psi, mirrored) in enumerate(zip(poses.psi[rows], poses.mirrored[rows])):
        inverse = np.array([[np.cos(psi), np.sin(psi)], [-np.sin(psi), np.cos(psi)]])
        inverse[:, 0] *= -1 if mirrored else 1
        affine = np.column_stack([inverse, middle * (1 - inverse.sum(axis=1))]).ravel().tolist()
        images[index] = Image.fromarray(centred[index]).transform(
            (side, side), Image.Transform.AFFINE, affine, Image.Resampling.BILINEAR
        )
    inside = np.hypot(*(np.indices((side, side)) - side // 2)) < side // 2
    limit = 4 * centred.std(axis=(1, 2), keepdims=True)  # so that a hot pixel sets no grey scale
    return np.clip(images, -limit, limit) * inside


def centred_images(
    particles: Particles, rows: np.ndarray, origins: np.ndarray, low_pass: float
) -> np.ndarray:
    """Return small, phase-flipped images, shifted by their origins and filtered to `low_pass` Å."""
    box, side = particles.box, min(particles.box, _SIDE)
    field = box * particles.pixel_size
    kx, ky = np.arange(side // 2 + 1), np.fft.ifftshift(np.arange(side) - side // 2)[:, None]
    columns = np.stack([np.fft.rfft(image)[:, kx] for image in particles.images[rows]])
    spectra = np.fft.fft(columns, axis=1)[:, ky, kx]
    spectra[:, 0, 0] = 0
    if particles.ctf is not None:
        ctf = particles.ctf.take(rows)
        raw = ~np.logical_or(ctf.phase_flipped, ctf.premultiplied)
        spectra[raw] *= np.sign(ctf.evaluate(kx / field, ky / field))[raw]
    dx, dy = ((origins - box // 2) / box + side // 2 / side).T[:, :, None, None]
    spectra *= np.exp(-2j * np.pi * dx * kx) * np.exp(-2j * np.pi * dy * ky)
    spectra *= np.exp(-0.5 * (np.hypot(kx, ky) * low_pass / field) ** 2)
    return np.fft.irfft2(spectra, (side, side)).astype(np.float32)
