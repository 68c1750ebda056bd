"""Picks aligned to the references that they were matched to, within the particle's diameter.

The references may be class averages or projections of a map.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..estep.posteriors import Matches
from ..operators.basis import fourier_bessel
from ..operators.fourier import FourierDisc, pixel_positions
from ..operators.packing import moved_images, transformed
from ..parallel.pool import SERIAL, Pool
from ..preparation.whitening import Batch
from .sampling import FINEST_CYCLES

#: A broken particle fades out across an edge, which lies this far from its centre and is this wide,
#: in diameters. Set on simulated particles that lack a third; a cut in 3D projects to a slope.
EDGE_DISTANCE = 0.2
EDGE_WIDTH = 1 / 12
EDGE_DIRECTIONS = np.exp(2j * np.pi * np.arange(8) / 8)


class MatchedPicks(NamedTuple):
    """One entry for each pick. Images are coefficients in which the noise is white."""

    labels: np.ndarray
    evidence: np.ndarray  # log-likelihood against pure noise, summed over references and poses
    aligned: np.ndarray  # (picks, functions) in the reference's frame
    expected: np.ndarray  # (picks, functions) the reference under the pick's CTF
    unaligned: np.ndarray  # (picks, functions) as it was picked
    transfers: np.ndarray  # (picks, rings) the squared CTF over the noise

    @property
    def contrast(self) -> np.ndarray:
        """The factor that fits the reference best; near 0 if the reference is blank."""
        return inner(self.aligned, self.expected) / (inner(self.expected, self.expected) + 1)

    @property
    def residuals(self) -> np.ndarray:
        """What is left of the images once their references are taken away."""
        return self.aligned - self.contrast[:, None] * self.expected


class ReferenceParts:
    """The references, whole and in parts."""

    def __init__(
        self,
        disc: FourierDisc,
        spectra: np.ndarray,
        mean_weights: np.ndarray,
        diameter: float,
        pool: Pool = SERIAL,
    ) -> None:
        """Take the references' CTF-free `spectra`, and the set's mean h² / v in each ring."""
        self.basis = fourier_bessel(disc, min(diameter, disc.side) / 2, FINEST_CYCLES / diameter)
        self.disc = disc = self.basis.disc
        #: (functions,) the frequency at which each is strongest, in cycles across the diameter
        self.cycles = disc.ring_frequencies[self.basis.ring_power.argmax(axis=1)] * diameter
        self._spectra = spectra[:, : len(disc)].astype(np.complex64, order="C")

        box = 2 * disc.rings + 2
        self._grid = FourierDisc(box, disc.side / box, disc.rings)
        positions = pixel_positions(box) * self._grid.pixel_size / diameter
        depths = EDGE_DISTANCE - (positions * EDGE_DIRECTIONS[:, None, None]).real
        masks = special.expit(depths / EDGE_WIDTH).astype(np.float32)
        images = self._grid.images(self._spectra)
        rim = np.abs(positions) >= min(0.5, disc.side / diameter / 2.2)
        images -= images[:, rim].mean(axis=1)[:, None, None]  # so that the solvent is zero
        self._images = images
        self._masks = masks

        self.mean_transfers = mean_weights[: disc.rings]
        cuts = np.concatenate([np.ones_like(masks[:1]), masks])

        def pieces(image: np.ndarray) -> np.ndarray:
            spectra = transformed(self._grid, image * cuts)
            return self.basis.expand(spectra, np.sqrt(self.mean_transfers))

        #: (references, 1 + parts, functions) the whole and then its parts, under the mean CTF
        self.pieces = np.stack(list(pool.map(pieces, list(images))))

    def align(self, batch: Batch, matches: Matches, centre: complex) -> MatchedPicks:
        """Align prepared particles to their references. Most lie at the shift `centre`."""
        basis = self.basis
        transfers = batch.weights[:, : self.disc.rings] + np.float32(1e-12)
        amplitudes = np.sqrt(transfers)
        aligned = matches.align(basis, batch.spectra, ring_weights=1 / amplitudes)
        expected = basis.expand(self._spectra, amplitudes, rows=matches.labels)
        unaligned = basis.expand(batch.spectra, 1 / amplitudes, centre)
        return MatchedPicks(
            labels=matches.labels.copy(),
            evidence=matches.evidence.copy(),
            aligned=aligned,
            expected=expected,
            unaligned=unaligned,
            transfers=transfers,
        )

    def part_products(self, picks: MatchedPicks, images: np.ndarray) -> np.ndarray:
        """Return the inner products (picks, parts) of `images` with the parts of `expected`."""
        products = moved_images(self._grid, self.basis.synthesise(images, np.sqrt(picks.transfers)))
        products *= self._images[picks.labels]
        return np.tensordot(products, self._masks, ((1, 2), (1, 2)))


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the inner product of each image in `a` with its partner in `b`."""
    return np.einsum("ij,ij->i", a.view(np.float32), b.view(np.float32))
