"""Draw the truth, then render it in batches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Iterator

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from ..engine import Ctf, Particles
from ..engine.inputs import MAX_BOX, MIN_BOX
from ..errors import InputError
from .junk import KINDS, kind_numbers, ring, spoil
from .partner import with_partner
from .projector import Projector, particle_diameter, recut
from .recipe import Recipe
from .views import distinct_views

_BATCH_PIXELS = 2**18
_LARGEST_GROWN = 768  # voxels; a cube of 1.8 GB
_PER_MICROGRAPH = 50  # particles that share a CTF
_SNR_SAMPLE = 64  # particles whose variance sets the level of the signal
_NEIGHBOURS_AT = 1.0, 1.3  # diameters from the particle
_PICKED_NOISE = 4.5  # standard deviations: the best match among some 300,000 in noise


@dataclass(frozen=True)
class Simulation:
    """A simulated set. The truth is in memory; images are rendered when asked for."""

    recipe: Recipe
    pixel_size: float  # Å
    diameter: float  # Å
    views: np.ndarray  # from 0; -1 for junk; 0 for every particle if the recipe has no views
    psi: np.ndarray  # radians; with `origins`, aligns the particles of a view as the engine would
    origins: np.ndarray  # (particles, 2) pixels
    junk: np.ndarray  # 0 for a particle, else the kind of junk
    micrographs: np.ndarray  # from 0
    ctf: Ctf | None
    rotations: np.ndarray  # (particles, 3, 3); from each image's axes to the map's
    _projector: Projector
    states: np.ndarray  # 0, or 1 for a particle with the partner; -1 for junk
    _second_projector: Projector | None

    @property
    def box(self) -> int:
        return self._projector.box

    @property
    def maps(self) -> list[np.ndarray]:
        """The true map of each state. They span the same field as the images."""
        return [each.volume for each in (self._projector, self._second_projector) if each]

    @cached_property
    def particles(self) -> Particles:
        """All images in memory, with their CTFs and none of the truth."""
        return Particles(np.concatenate(list(self.batches())), self.pixel_size, self.ctf)

    def clean(self, rows: np.ndarray) -> np.ndarray:
        """Return these particles as white projections, without CTF, noise or junk."""
        rotations, origins = self.rotations[rows], self.origins[rows]
        images = self._projector.project(rotations, origins)
        second = self.states[rows] == 1
        if self._second_projector and second.any():
            images[second] = self._second_projector.project(rotations[second], origins[second])
        return images

    def batches(self) -> Iterator[np.ndarray]:
        """Yield the float32 images in order, a few at a time. The noise has unit variance."""
        rng = np.random.default_rng([self.recipe.seed, 1])
        noisy = math.isfinite(self.recipe.snr)
        gain = math.sqrt(self.recipe.snr / self._signal_variance()) if noisy else 1.0
        gain = -gain if self.recipe.dark else gain
        # A stream of their own leaves the noise the same with and without neighbours.
        others, width = np.random.default_rng([self.recipe.seed, 2]), self._width
        for rows in self._chunks(self.recipe.count):
            images, picked = self.clean(rows), self.junk[rows] == KINDS.index("noise")
            spoil(images, self.junk[rows], width, partial(self._crowd, rng=others), rng)
            noise = self._noise(len(rows), rng) if noisy else np.zeros_like(images)
            if picked.any() and noisy:
                templates = self._apply_ctf(images[picked], rows[picked]) * math.copysign(1, gain)
                noise[picked] = self._resembling(noise[picked], templates)
            images[picked] = 0
            images = self._apply_ctf(images, rows)
            for image, row in zip(images, rows if self.recipe.neighbours else ()):
                places = ring(self.recipe.neighbours, *_NEIGHBOURS_AT, others)
                image += self._crowd(places - complex(*self.origins[row]) / width, others, row)
            yield images * gain + noise

    @property
    def _width(self) -> float:
        return self.diameter / self.pixel_size

    def _crowd(
        self, places: np.ndarray, rng: np.random.Generator, row: int | None = None
    ) -> np.ndarray:
        """Return particles at `places` (x + iy, in diameters), cut off by the box's edge.

        They get the CTF of `row`, if one is given, before the cut, which would otherwise ring.
        """
        poses = Rotation.random(len(places), rng).as_matrix()
        images = self._projector.project(poses, np.zeros((len(places), 2)))
        if row is not None:
            images = self._apply_ctf(images, np.array([row]))
        steps = (places * self._width).round()
        moved = [ndimage.shift(i, (s.imag, s.real), order=0) for i, s in zip(images, steps)]
        return np.sum(moved, axis=0)

    def _resembling(self, noise: np.ndarray, templates: np.ndarray) -> np.ndarray:
        """Return the noise as it is wherever a picker finds it to match its template well."""
        templates = templates - templates.mean(axis=(1, 2), keepdims=True)
        along = self._coloured(self._coloured(templates))  # the covariance with the match
        match, variance = (np.sum(x * templates, (1, 2), keepdims=True) for x in (noise, along))
        return noise + (_PICKED_NOISE * np.sqrt(variance) - match) / variance * along

    def _chunks(self, count: int) -> Iterator[np.ndarray]:
        step = max(1, _BATCH_PIXELS // self.box**2)
        return (np.arange(start, min(start + step, count)) for start in range(0, count, step))

    def _signal_variance(self) -> float:
        spread = np.unique(np.linspace(0, self.recipe.count - 1, _SNR_SAMPLE).astype(int))
        batches = (spread[chunk] for chunk in self._chunks(len(spread)))
        variances = [self._apply_ctf(self.clean(rows), rows).var(axis=(1, 2)) for rows in batches]
        return float(np.concatenate(variances).mean())

    def _apply_ctf(self, images: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.ctf is None:
            return images
        kx, ky = fft.rfftfreq(self.box, self.pixel_size), fft.fftfreq(self.box, self.pixel_size)
        return _filter(images, self.ctf.take(rows).evaluate(kx, ky[:, None]))

    def _noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._coloured(rng.standard_normal((count, self.box, self.box), np.float32))

    def _coloured(self, white: np.ndarray) -> np.ndarray:
        if self.ctf is None:
            return white
        k = fft.fftfreq(self.box, self.pixel_size)
        power = 1 + 2 / (1 + 40.0**2 * (k**2 + k[:, None] ** 2))  # ice adds power beyond 40 Å
        amplitude = np.sqrt(power / power.mean()).astype(np.float32)
        return _filter(white, amplitude[:, : self.box // 2 + 1])


def simulate(volume: np.ndarray, pixel_size: float, recipe: Recipe) -> Simulation:
    """Draw particles of a cubic map (z, y, x; density positive) with voxels of `pixel_size` Å."""
    volume = _checked(volume, pixel_size)
    # A stream of its own leaves the poses, junk and noise the same with and without a partner.
    binding = np.random.default_rng([recipe.seed, 3])
    diameter, bound = _diameter(volume), None
    if recipe.second_state:
        bound = with_partner(volume, diameter, binding)
        diameter = max(diameter, _diameter(bound))
    side = len(volume) if recipe.fill is None else round(diameter / recipe.fill)
    if side > max(len(volume), _LARGEST_GROWN):
        raise InputError(
            f"a fill of {recipe.fill:g} pads the map to {side} voxels, past the limit of "
            f"{_LARGEST_GROWN}; give a larger fill or a binned map"
        )
    box = recipe.box or min(max(side, MIN_BOX), MAX_BOX)
    field = side * pixel_size
    if recipe.max_shift > field / 2:
        raise InputError(
            f"the maximum shift of {recipe.max_shift:g} Å leaves the box of {field:.0f} Å; "
            f"give at most {field / 2:.0f} Å"
        )
    projector = Projector(recut(volume, side), box)

    rng, count = np.random.default_rng([recipe.seed, 0]), recipe.count
    views, directions = _directions(projector, recipe, rng)
    psi = rng.uniform(-np.pi, np.pi, count)
    reach = recipe.max_shift * box / field
    shifts = reach * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    kinds = kind_numbers(recipe.junk_kinds)
    junk = kinds[rng.integers(len(kinds), size=count)]
    junk *= rng.permutation(count) < recipe.junk * count
    micrographs = np.arange(count) // min(_PER_MICROGRAPH, -(-count // 20))
    return Simulation(
        recipe=recipe,
        pixel_size=field / box,
        diameter=diameter * pixel_size,
        views=np.where(junk, -1, views),
        psi=psi,
        origins=np.stack([shifts.real, shifts.imag], axis=1),
        junk=junk,
        micrographs=micrographs,
        ctf=_microscope(micrographs, rng) if recipe.ctf else None,
        rotations=(directions * Rotation.from_rotvec(np.outer(psi, (0, 0, 1)))).as_matrix(),
        _projector=projector,
        states=_states(junk == 0, recipe.second_state, binding),
        _second_projector=None if bound is None else Projector(recut(bound, side), box),
    )


def _diameter(volume: np.ndarray) -> float:
    return min(max(particle_diameter(volume), 4), len(volume))


def _states(real: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    states = np.full(len(real), -1)
    states[real] = rng.permutation(real.sum()) < share * real.sum()
    return states


def _checked(volume: np.ndarray, pixel_size: float) -> np.ndarray:
    volume = np.asarray(volume, np.float32)
    if volume.ndim != 3 or len(set(volume.shape)) != 1 or len(volume) < 8:
        raise InputError(f"the map has shape {volume.shape}; give a cube of at least 8 voxels")
    if not np.isfinite(volume).all():
        raise InputError("the map holds NaN or Inf; replace those voxels with 0")
    if not volume.max() > max(volume.min(), 0):
        raise InputError("the map shows no positive density; give a white molecule on black")
    if not 0 < pixel_size < math.inf:
        raise InputError(f"the map's pixel size is {pixel_size} Å; give a positive one")
    return volume


def _directions(
    projector: Projector, recipe: Recipe, rng: np.random.Generator
) -> tuple[np.ndarray, Rotation]:
    """Return each particle's view, and its orientation before the turn in the image plane."""
    if not recipe.views:
        return np.zeros(recipe.count, int), Rotation.random(recipe.count, rng)
    centres = distinct_views(projector, recipe.views, rng)
    ends = np.cumsum(np.geomspace(1, recipe.rarest, recipe.views))
    views = np.searchsorted(ends / ends[-1], (rng.permutation(recipe.count) + 0.5) / recipe.count)
    tilts = rng.normal(0, np.radians(recipe.jitter), (recipe.count, 3)) * (1, 1, 0)
    return views, centres[views] * Rotation.from_rotvec(tilts)


def _microscope(micrographs: np.ndarray, rng: np.random.Generator) -> Ctf:
    def each(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, micrographs[-1] + 1).round(1)[micrographs]

    defocus = each(8000, 25_000)
    return Ctf(defocus + each(0, 600), defocus, each(0, 180))


def _filter(images: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(images) * transfer, images.shape[1:])
