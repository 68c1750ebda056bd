"""Measure the noise and the contrast of each optics group on a few hundred images.

The model takes noise to be alike all over the box, and all particles to have one contrast. Earlier
programs may have masked, filtered or inverted the images; the survey finds out how to allow for it.
"""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np
from scipy import special

from ...errors import InputError
from ..operators.fourier import pixel_positions, power, soft_disc
from ..operators.packing import transformed
from ..parallel.pool import Pool, blocks
from .masks import blank_corners, find_mask, mask_radius
from .reading import FLIPPED, PREMULTIPLIED, Reader

SURVEY = 600  # particles, shared between the optics groups
SURVEY_PER_GROUP = 24  # at least
MASK_PIXELS = 2**23  # that a mask is measured on
FALSE_ALARMS = 1e-5  # the share of sound sets on which a statistical check may fire
OUTLINE = 8  # cycles across the diameter, within which an image's strength is measured
OUTLIER_POWER = 1.5  # times the typical; a stronger image counts as that much noisier
#: Radii, in the particle's, of the blobs that tell its polarity. The large one serves hollow
#: particles, and the small ones a diameter that takes in the gap around a crowded one.
BLOBS = 0.4, 0.6, 1.0
#: Noise that falls further in power was filtered. Counting electrons leaves a flat floor, which ice
#: and the detector's blur raise by tens at low frequencies.
FILTERED = 1000.0
GREATEST_BOOST = 300.0  # in amplitude; what a filter damped more is lost in rounding


class Measures(NamedTuple):
    """An entry for each of some usable images. Powers are ring means."""

    rows: np.ndarray
    background: np.ndarray  # outside the particle
    tapered: np.ndarray  # of the whole box, with its edges faded
    gain: np.ndarray  # that premultiplying gave the noise
    coarse: np.ndarray  # of the whole box, out to OUTLINE
    contrast: np.ndarray  # the product with each of the BLOBS
    blank: np.ndarray  # whether the corners are


class Survey:
    """The same on every rank."""

    noise: np.ndarray  # (groups, rings) variance, after the boost
    boosts: np.ndarray  # (groups, rings) the factors that undo a filter
    filtered: np.ndarray  # (groups,)
    polarity: int  # 1 if the averages are to be bright, or else -1
    signs: np.ndarray  # (particles,) the factors that make them bright
    outlier_strength: np.float32
    repairs: list[str]

    def __init__(self, read: Reader, diameter: float, pool: Pool) -> None:
        self._read, self._pool, self.repairs = read, pool, []
        disc, box = read.disc, read.disc.box
        self.coarse = disc.within(OUTLINE / diameter)
        self._distance, self._radius = np.abs(pixel_positions(box)), diameter / 2 / disc.pixel_size
        self._outside = 1 - soft_disc(self._distance, min(self._radius, 0.42 * box), 0.08 * box)
        blobs = [soft_disc(self._distance / self._radius / size, 0.5, 0.7) for size in BLOBS]
        self._blobs = self.coarse.transform(np.stack(blobs))
        self._blobs /= np.linalg.norm(self._blobs, axis=1, keepdims=True) + 1e-20

        found = self._first_look()
        masked, mask = self._find_mask(found)
        if masked.any():
            found = self._measure(found.rows)
        self._find_noise(found, masked, mask)
        self._find_signs(found)

    def _first_look(self) -> Measures:
        """Measure particles that are spread evenly through each optics group."""
        read = self._read
        count = max(SURVEY // len(read.group_names), SURVEY_PER_GROUP)
        found = self._measure(_spread(read.groups, np.ones(len(read.group_names), bool), count))
        if len(found.rows):
            return found
        parts = blocks(np.arange(len(read.groups)), read.block_size)
        rejection = np.concatenate(list(self._pool.map(lambda part: read(part)[1], parts)))
        if rejection.all():
            raise InputError(
                "no particle is usable: each has NaN or Inf, a constant image or an unusable CTF; "
                "check the extraction and the CTF estimation"
            )
        return self._measure(_thinned(np.flatnonzero(rejection == 0), SURVEY))

    def _measure(self, rows: np.ndarray) -> Measures:
        rings, coarse = self._read.disc.rings, self.coarse.rings
        ends = np.cumsum([rings, rings, rings, coarse, len(BLOBS), 1])
        *columns, blank, usable = np.split(self._table(self._block, rows, ends[-1] + 1), ends, 1)
        whole = Measures(rows, *columns, blank[:, 0] > 0)  # type: ignore[call-arg]
        return Measures(*(column[usable[:, 0] > 0] for column in whole))

    def _table(self, work: Callable, rows: np.ndarray, width: int) -> np.ndarray:
        """Return the columns that `work` gives for blocks of `rows`, from all threads and ranks."""
        pool = self._pool
        found = pool.map(work, blocks(pool.share(rows), self._read.block_size))
        mine = np.concatenate([np.empty((0, width)), *found], dtype=np.float32)
        return pool.assemble(mine, pool.share(np.arange(len(rows))), len(rows))

    def _block(self, rows: np.ndarray) -> np.ndarray:
        read, disc, coarse = self._read, self._read.disc, self.coarse
        images, rejection = read(rows)
        usable, applied = rejection == 0, read.applied[rows][:, None]
        gain = np.ones((len(rows), disc.rings))
        if (applied == PREMULTIPLIED).any():
            squares = disc.ring_means(np.square(read.ctfs(rows, disc, usable)))
            gain = np.where(applied == PREMULTIPLIED, squares, gain)

        spectra = transformed(coarse, images, shifts=read.origins[rows])
        ctfs = read.ctfs(rows, coarse, usable)
        matched = np.select([applied == FLIPPED, applied == PREMULTIPLIED], [np.abs(ctfs), 1], ctfs)
        # Uncorrected, the CTF's fringe inside a shell would look like a particle of the other sign.
        corrected = matched / coarse.spread(coarse.ring_means(np.square(ctfs)) + 0.005)
        powers = [self._powers(images, window) for window in (self._outside, read.taper)]
        powers += [gain, coarse.ring_means(power(spectra)) / 2]
        contrast = (spectra * corrected @ self._blobs.conj().T).real
        return np.column_stack([*powers, contrast, blank_corners(images), usable])

    def _powers(self, images: np.ndarray, window: np.ndarray) -> np.ndarray:
        disc = self._read.disc
        return disc.ring_means(power(transformed(disc, images * window))) / (2 * np.mean(window**2))

    def _find_mask(self, found: Measures) -> tuple[np.ndarray, np.ndarray]:
        """Return which groups are masked, and their mask."""
        read = self._read
        groups, count = read.groups[found.rows], len(read.group_names)
        masked = np.bincount(groups, found.blank - 0.5, count) > 0
        rows = found.rows[found.blank & masked[groups]]
        rows = _thinned(rows, max(MASK_PIXELS // read.disc.box**2, 16))
        mask = find_mask(read(rows)[0]) if len(rows) else None
        if mask is None:
            return np.zeros(count, bool), np.ones_like(read.taper)
        read.expect_mask(mask, masked)
        width = 2 * mask_radius(mask) * read.disc.pixel_size
        self.repairs.append(
            f"{read.whose(masked)} are masked to a width of {width:.0f} Å, so their noise was "
            "measured inside that mask."
        )
        return masked, mask

    def _find_noise(self, found: Measures, masked: np.ndarray, mask: np.ndarray) -> None:
        read, coarse = self._read, self.coarse
        groups = read.groups[found.rows]
        # Very strong images (gold, ice) would speak for the whole set.
        strength = coarse.spread(found.coarse / found.coarse.mean(axis=0)).mean(axis=1)
        ordinary = strength <= 3 * np.median(strength)

        self.noise = np.empty((len(masked), read.disc.rings), np.float32)
        self.boosts, self.filtered = np.ones_like(self.noise), np.zeros_like(masked)
        for group in range(len(masked)):
            members = ordinary & (groups == group)
            members = members if members.sum() >= 8 else ordinary
            level, total, gain = (powers[members].mean(axis=0) for powers in found[1:4])
            if masked[group] or self._plateau(total) > FILTERED * total.min():
                own_mask = mask if masked[group] else np.ones_like(mask)
                share = self._share_of_noise(found.rows[members], total, own_mask)
                noise = total * share
                # Images without noise fall as steeply, but hold nothing outside the particle.
                steep = self._plateau(noise) > FILTERED * noise.min() and np.median(share) > 0.25
                self.filtered[group] = steep
                level = noise if steep or masked[group] else level
            level = level / gain
            if self.filtered[group]:
                plateau = self._plateau(level)
                self.boosts[group] = np.clip(np.sqrt(plateau / level), 1, GREATEST_BOOST)
                level = np.maximum(level, plateau)
            self.noise[group] = np.maximum(level, 1e-3 * np.mean(level))

        weights = (np.square(self.boosts) / self.noise)[groups, : coarse.rings]
        strength = 2 * coarse.spread(found.coarse * weights).mean(axis=1)
        self.outlier_strength = np.float32(OUTLIER_POWER * np.median(strength))
        if self.filtered.any():
            self.repairs.append(
                f"{read.whose(self.filtered)} were low-pass filtered or denoised. That was undone "
                "as far as their noise shows it, but unfiltered images give sharper classes."
            )

    def _plateau(self, powers: np.ndarray) -> float:
        """Return the power at the frequencies of the outline, which any filter lets through."""
        return float(np.median(powers[: self.coarse.rings]))

    def _share_of_noise(self, rows: np.ndarray, total: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return the noise's power over the `total`, by ring.

        A narrow window blurs a spectrum, and a steep one then drowns in its own low frequencies. So
        the images are whitened first (Blackman and Tukey, The Measurement of Power Spectra, 1958).
        """
        read, disc = self._read, self._read.disc
        reach = min(mask_radius(mask), disc.box / 2)
        window = 1 - soft_disc(self._distance, min(self._radius, 0.7 * reach), 0.16 * reach)
        whitening = disc.spread(1 / np.sqrt(total + 1e-12 * total.max()))

        def work(part: np.ndarray) -> np.ndarray:
            white = disc.images(transformed(disc, read(part)[0] * read.taper) * whitening)
            return self._powers(white, window * read.taper)

        seen = np.average(np.square(mask * read.taper), weights=np.square(window * read.taper))
        return self._table(work, rows, disc.rings).mean(axis=0) / seen

    def _find_signs(self, found: Measures) -> None:
        read, given = self._read, self._read.particles.signs
        stated = np.ones(len(read.groups), np.int8)
        if given is not None and np.min(given) < 0 < np.max(given):
            stated[np.asarray(given) < 0] = -1
        count, groups = len(read.group_names), read.groups[found.rows]
        contrast = found.contrast * stated[found.rows, None]
        # Agreement within the groups chooses the blob, since between them the contrast may cancel.
        sizes = np.bincount(groups)
        medians = np.array([np.median(contrast[groups == g], axis=0) for g in np.unique(groups)])
        blob = np.argmax(sizes[sizes > 0] @ np.square(medians))
        usual = 1 if np.median(contrast[:, blob]) >= 0 else -1

        # A group that leans the other way gets a sign test, on more of its particles.
        leaning = np.bincount(groups, np.sign(contrast[:, blob]) * usual, count) < 0
        opposite = np.zeros(count, bool)
        if leaning.any() and count > 1:
            rows, *_, more, _ = self._measure(_spread(read.groups, leaning, SURVEY // 2))
            agree = more[:, blob] * stated[rows] * usual > 0
            votes = [
                np.bincount(read.groups[each], minlength=count) for each in (rows[agree], rows)
            ]
            opposite = special.bdtr(*votes, 0.5) < FALSE_ALARMS / count
        self.signs = stated * np.where(opposite, -usual, usual).astype(np.int8)[read.groups]
        dark = self.signs < 0
        self.polarity = -1 if dark.all() else 1
        if dark.any() and not dark.all():
            whole_groups = np.bincount(read.groups, dark, count) > 0
            split = (whole_groups[read.groups] != dark).any()
            whose = f"{dark.sum():,} images" if split else read.whose(whole_groups)
            self.repairs.append(
                f"{whose} show dark particles and the others bright ones. They were inverted for "
                "this run alone; extract all with one contrast before going on to another program."
            )


def _spread(groups: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` rows from all through each wanted group, in rising order."""
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    return np.sort(np.concatenate([_thinned(members[g], count) for g in np.flatnonzero(wanted)]))


def _thinned(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[:: max(-(-len(rows) // count), 1)]
