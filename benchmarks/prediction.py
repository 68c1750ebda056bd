"""Hide a part of each image, and measure how well a classification predicts it.

Only the reading of files and the CTF are the product's. The averages are made here, from classes
and poses alone, so that all programs are treated alike.
"""

from __future__ import annotations

from pathlib import Path
from typing import Iterator

import mrcfile
import numpy as np
from scipy import fft, ndimage

from polargmm_scipion.errors import InputError
from polargmm_scipion.io import read_particles, read_star, write_star
from polargmm_scipion.io.outputs import MIRRORED

HIDDEN = 1 / 8
FOLDS = 8  # of micrographs; a particle is predicted from the others, which share none of its noise
LARGEST_BOX = 128  # pixels; finer detail is not predicted
OUTLINE = 6  # cycles across the diameter, where the outline ends and the detail begins
USED = 30  # members
#: The filters tried for each ring: a gain, and the weight at which an average is half noise.
GAINS, HALF_WEIGHTS = np.linspace(0, 2, 21), np.geomspace(0.1, 1e5, 25)


class HeldOut:
    """A subset of some particles, and the coefficients that are hidden in each."""

    def __init__(self, star: Path, count: int | None, seed: int) -> None:
        self.source, self.seed = read_particles(star), seed
        self.particles = particles = self.source.particles
        self.rows = np.sort(np.random.default_rng(seed).permutation(len(particles))[:count])
        self.box, self.side = min(particles.box, LARGEST_BOX), particles.box * particles.pixel_size
        self.y, self.x = np.meshgrid(
            fft.ifftshift(np.arange(self.box) - self.box // 2),
            np.arange(self.box // 2 + 1),
            indexing="ij",
        )
        self.ring = np.hypot(self.x, self.y).round().astype(int).clip(max=self.box // 2)

    def write_copies(self, folder: Path) -> None:
        """Write particles.star and its stack, in which the hidden coefficients have new phases."""
        folder.mkdir(exist_ok=True)
        box, count = self.particles.box, len(self.rows)
        with mrcfile.new_mmap(folder / "copies.mrcs", (count, box, box), 2, overwrite=True) as mrc:
            mrc.set_image_stack()
            mrc.voxel_size = self.particles.pixel_size
            for place, row in enumerate(self.rows):
                image = self._image(row)
                spectrum, hidden, phases = fft.rfft2(image), *self._hidden(row)
                spectrum[self.y[hidden], self.x[hidden]] *= phases
                mrc.data[place] = fft.irfft2(spectrum, image.shape)
        table = {label: column[self.rows] for label, column in self.source.table.items()}
        table["rlnImageName"] = np.array([f"{i + 1:06d}@copies.mrcs" for i in range(count)], "S")
        # RELION measures noise by micrograph, and fails on those that a subset leaves near empty.
        groups, sizes = np.unique(self._micrographs(), return_inverse=True, return_counts=True)[1:]
        numbers = np.where(sizes[groups] < USED, 0, groups + 1).astype("S")
        table["rlnGroupName"] = np.char.add(np.char.add(table["rlnOpticsGroup"], b"_"), numbers)
        grid = {"rlnImageSize": box, "rlnImagePixelSize": self.particles.pixel_size}
        optics, size = dict(self.source.optics), len(self.source.optics["rlnOpticsGroup"])
        optics.update({label: np.full(size, value) for label, value in grid.items()})
        optics.pop("rlnMtfFileName", None)  # RELION would look for it
        write_star(folder / "particles.star", {"optics": optics, "particles": table})

    def score(self, result: Path, diameter: float) -> dict[str, float]:
        """Return the held-out gains of a STAR file with the copies' classes, angles and origins."""
        table = _results(result, len(self.rows))
        labels = np.unique(table["rlnClassNumber"], return_inverse=True)[1]
        averages, weights, variances = self._averages(table, labels, diameter)
        # For each class, fold and ring: the prediction's products with the truth and with itself.
        products = np.zeros((2, *weights.shape))
        for place, (row, fold, spectrum, ctf, turn) in enumerate(self._each(table)):
            image = _turned(averages[labels[place], fold], turn.T)
            hidden, predicted = self._hidden(row)[0], self._transform(image) * ctf
            for sums, other in zip(products[:, labels[place], fold], (spectrum, predicted)):
                sums += self._ring_sums(hidden * (predicted * other.conj()).real) / variances
        gains = _best_gains(products, weights) / len(self.rows)
        outline = np.arange(len(gains)) * diameter / self.side < OUTLINE
        used = np.sum(np.bincount(labels) >= USED)
        return {
            "outline": gains[outline].sum(),
            "detail": gains[~outline].sum(),
            "classes_used": used,
        }

    def _averages(
        self, table: dict[str, np.ndarray], labels: np.ndarray, diameter: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return averages without each fold, their weights, and the images' variance by ring."""
        shape, sizes = (labels.max() + 1, FOLDS), self._ring_sums(np.ones(self.ring.shape))
        sums, weights = np.zeros((*shape, self.box, self.box), "f4"), np.zeros((*shape, len(sizes)))
        variances = np.full(len(sizes), 1e-20)
        for label, (_, fold, spectrum, ctf, turn) in zip(labels, self._each(table)):
            sums[label, fold] += _turned(self._inverse(spectrum * ctf), turn)
            weights[label, fold] += self._ring_sums(ctf**2) / sizes
            variances += self._ring_sums(np.abs(spectrum) ** 2) / sizes / (2 * len(labels))
        sums, weights = (each.sum(axis=1, keepdims=True) - each for each in (sums, weights))
        weights += 0.01 * weights.mean(axis=2, keepdims=True) + 1e-9
        radii = np.hypot(*np.indices(sums.shape[2:]) - self.box // 2) / self.box * self.side
        mask = np.clip((0.65 * diameter - radii) / (0.15 * diameter), 0, 1)
        for each, weight in zip(sums, weights):
            each[:] = self._inverse(self._transform(each) / weight[:, self.ring]) * mask
        return sums, weights, variances

    def _each(self, table: dict[str, np.ndarray]) -> Iterator[tuple]:
        """Yield the row, fold, centred true spectrum and CTF, and the matrix that aligns it."""
        folds = np.unique(self._micrographs(), return_inverse=True)[1]
        folds = (folds if folds.max() > 2 else np.arange(len(folds))) % FOLDS
        for index, place in enumerate(table["place"]):
            row, (x, y, psi, mirrored) = self.rows[place], table["pose"][index]
            ramp = np.exp(-2j * np.pi * (self.x * x + self.y * y) / self.side)
            spectrum = self._transform(self._image(row))[self.y, self.x] * ramp
            ctf = np.ones(self.x.shape)
            if self.particles.ctf is not None:
                own = self.particles.ctf.take(np.array([row]))
                ctf = own.evaluate(self.x / self.side, self.y / self.side)[0]
                flipped, multiplied = np.any(own.phase_flipped), np.any(own.premultiplied)
                ctf = ctf**2 if multiplied else np.abs(ctf) if flipped else ctf
            cos, sin, hand = np.cos(np.radians(psi)), np.sin(np.radians(psi)), 1 - 2 * mirrored
            turn = np.array([[cos, -sin * hand], [sin, cos * hand]])
            yield row, folds[place], spectrum, ctf, turn

    def _micrographs(self) -> np.ndarray:
        return self.source.table.get("rlnMicrographName", np.zeros(len(self.particles)))[self.rows]

    def _image(self, row: int) -> np.ndarray:
        image = np.nan_to_num(
            self.particles.images[np.array([row])][0].astype("f4"), False, 0, 0, 0
        )
        return (image - image.mean()) / (image.std() or 1)

    def _hidden(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which coefficients of a half plane are hidden, and the factors that hide them."""
        rng = np.random.default_rng([self.seed, row])
        hidden = (rng.random(self.x.shape) < HIDDEN) & (self.x > 0) & (self.ring < self.box // 2)
        return hidden, np.exp(2j * np.pi * rng.random(hidden.sum()))

    def _ring_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.ring.ravel(), values.ravel())

    def _transform(self, images: np.ndarray) -> np.ndarray:
        return fft.rfft2(fft.ifftshift(images, (-2, -1)))

    def _inverse(self, spectra: np.ndarray) -> np.ndarray:
        return fft.fftshift(fft.irfft2(spectra, (self.box, self.box)), (-2, -1))


def _results(path: Path, count: int) -> dict[str, np.ndarray]:
    """Return each classified copy's place in the stack, its class, and its x, y, psi and mirror."""
    table = list(read_star(path).values())[-1]
    poses = "rlnOriginXAngst", "rlnOriginYAngst", "rlnAnglePsi"
    if missing := {"rlnImageName", "rlnClassNumber", *poses} - set(table):
        raise InputError(f"{path} lacks {', '.join(sorted(missing))}; give classified particles")
    places, _, stacks = np.char.partition(table["rlnImageName"], "@").T
    if not np.char.endswith(stacks, "copies.mrcs").all() or places.astype(int).max() > count:
        raise InputError(
            f"{path} is of other images; classify the copies, and give the same --count"
        )
    columns = [table[label] for label in poses] + [table.get(MIRRORED, np.zeros(len(places)))]
    pose = np.column_stack([column.astype(float) for column in columns])
    return {
        "place": places.astype(int) - 1,
        "rlnClassNumber": table["rlnClassNumber"],
        "pose": pose,
    }


def _turned(image: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    centre = np.full(2, len(image) // 2)
    return ndimage.affine_transform(image, matrix, centre - matrix @ centre, order=1)


def _best_gains(products: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the log-likelihood gained by ring, with the filter that the other folds prefer."""
    shares = weights / (weights + HALF_WEIGHTS[:, None, None, None])
    match, energy = (shares * products[0]).sum(axis=1), (shares**2 * products[1]).sum(axis=1)
    gains = np.concatenate([gain * match - gain**2 * energy / 2 for gain in GAINS])
    chosen = np.argmax(gains.sum(axis=1, keepdims=True) - gains, axis=0)
    return np.take_along_axis(gains, chosen[None], axis=0).sum(axis=(0, 1))
