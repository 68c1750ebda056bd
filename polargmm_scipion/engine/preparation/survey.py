"""Measure the noise and the contrast of each optics group on a few hundred images.

The model takes noise to be alike all over the box, and all particles to have one contrast. Earlier
programs may have masked, filtered or inverted the images, and the particles may lie on a crystal.
Some micrographs may be noisier than others. The survey finds out how to allow for it.
"""

from __future__ import annotations

import numpy as np

from ..columns import thinned
from ..parallel.pool import Pool, blocks
from ..parallel.reads import READ_PIXELS
from .contrast import contrast_signs
from .lattice import SEARCHED_IMAGES, Lattice, find_lattice
from .masks import find_mask, mask_radius
from .measures import SURVEY_PER_GROUP, Measures, Surveyor
from .micrographs import MicrographNoise, micrograph_noise
from .noise import estimate_noise
from .reading import Reader

MASK_PIXELS = 16 * READ_PIXELS  # that a mask is measured on; a limit on memory
OUTLIER_POWER = 1.5  # times the typical; a stronger image counts as that much noisier. A judgement.


class Survey:
    """The same on every rank."""

    def __init__(
        self, read: Reader, diameter: float, pool: Pool, filaments: bool, images: int
    ) -> None:
        surveyor = Surveyor(read, diameter, pool)
        found = surveyor.first_look(images)
        masked, mask = _earlier_mask(read, found)
        if mask is not None:
            read.expect_mask(mask, masked)
        elif not filaments:  # a filament's own lattice is signal
            read.lattice = _support_lattice(surveyor, found)
        if mask is not None or read.lattice is not None:
            found = surveyor.measure(found.rows)
        #: The frequencies of the outline, in which an image's strength is measured.
        self.coarse = surveyor.coarse
        self.noise = estimate_noise(surveyor, found, masked, mask)
        #: None if the micrographs are alike, or if a mask or a filter hides their noise.
        self.micrograph_noise: MicrographNoise | None = None
        if mask is None and not self.noise.filtered.any():
            self.micrograph_noise = micrograph_noise(surveyor, found, self.noise.variance)
        if self.micrograph_noise is not None:
            found = found.divided(self.micrograph_noise.factors(found.rows))
            self.noise = estimate_noise(surveyor, found, masked, mask)
        #: (particles,) the factors that make them bright.
        self.signs = contrast_signs(surveyor, found)
        dark = self.signs < 0
        #: 1 if the averages are to be bright, or else -1.
        self.polarity = -1 if dark.all() else 1

        precision = self.noise.boosts**2 / self.noise.variance
        whitened = found.coarse * precision[read.groups[found.rows], : self.coarse.rings]
        strength = 2 * self.coarse.spread(whitened).mean(axis=1)
        self.outlier_strength = np.float32(OUTLIER_POWER * np.median(strength))

        self.repairs: list[str] = []
        if mask is not None:
            width = 2 * mask_radius(mask) * read.disc.pixel_size
            self.repairs.append(
                f"{read.whose(masked)} are masked to a width of {width:.0f} Å, so their noise was "
                "measured inside that mask."
            )
        if read.lattice is not None:
            self.repairs.append(
                "The particles lie on a square lattice, such as a streptavidin crystal, with a "
                f"spacing of {read.lattice.spacing:.0f} Å. Its peaks were taken out of each image "
                "for this run alone; subtract it before going on to another program."
            )
        if self.noise.filtered.any():
            self.repairs.append(
                f"{read.whose(self.noise.filtered)} were low-pass filtered or denoised. That was "
                "undone as far as their noise shows it, but unfiltered images give sharper classes."
            )
        if dark.any() and not dark.all():
            self.repairs.append(_inversion_notice(read, dark))


def _earlier_mask(read: Reader, found: Measures) -> tuple[np.ndarray, np.ndarray | None]:
    """Return which groups (groups,) are masked, and their mask (box, box) if any is."""
    groups = read.groups[found.rows]
    masked = np.bincount(groups, found.blank - 0.5, len(read.group_names)) > 0
    if not masked.any():
        return masked, None
    count = max(MASK_PIXELS // read.disc.box**2, SURVEY_PER_GROUP)
    images, _ = read(thinned(found.rows[found.blank & masked[groups]], count))
    mask = find_mask(images)
    return masked & (mask is not None), mask


def _support_lattice(surveyor: Surveyor, found: Measures) -> Lattice | None:
    read = surveyor.read
    if found.rows.size < SEARCHED_IMAGES:
        return None
    rows = found.rows[np.linspace(0, found.rows.size - 1, SEARCHED_IMAGES, dtype=int)]
    images = np.concatenate([read(part)[0] for part in blocks(rows, read.block_size)])
    return find_lattice(read.disc, images, surveyor.outside * read.taper)


def _inversion_notice(read: Reader, dark: np.ndarray) -> str:
    groups = np.bincount(read.groups, dark) > 0
    only_whole_groups = np.array_equal(groups[read.groups], dark)
    whose = read.whose(groups) if only_whole_groups else f"{dark.sum():,} images"
    return (
        f"{whose} show dark particles and the others bright ones. They were inverted for "
        "this run alone; extract all with one contrast before going on to another program."
    )
