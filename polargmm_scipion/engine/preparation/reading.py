"""Read particles as normalised images, with what the microscope did to each."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from threading import Lock
from typing import Callable, Iterator, Sequence

import numpy as np

from ..ctf import phase_terms
from ..inputs import Particles
from ..operators.fourier import FourierDisc, soft_disc
from ..operators.kernels.images import FLIPPED, PLAIN, PREMULTIPLIED
from ..parallel.pool import Pool, Result
from ..parallel.reads import READERS, block_size
from ..results import Rejection
from .lattice import Lattice
from .normalise import Normaliser

TAPER = 0.1  # of the box at each edge, which holds no particle: a Tukey window of 20%
GROUPS_NAMED = 6  # in a message, to keep it short
NO_CTF = np.array([0, 0, 0, 0, np.pi / 2], np.float32)  # phase factors, whose sine is always 1


class Reader:
    """Several threads may call it at once."""

    def __init__(self, particles: Particles) -> None:
        self.particles = particles
        box = particles.box
        count = len(particles)
        self.disc = FourierDisc(box, particles.pixel_size)
        self.block_size = block_size(box)
        groups = np.broadcast_to(0 if particles.groups is None else particles.groups, count)
        #: The optics groups' own names, and each particle's place among them.
        self.group_names, self.groups = np.unique(groups, return_inverse=True)
        if particles.group_names is not None:
            self.group_names = np.asarray(particles.group_names)[self.group_names]
        self.origins = np.zeros(count, complex)  # Å
        if particles.origins is not None:
            self.origins += np.asarray(particles.origins) @ [1, 1j] * particles.pixel_size
        ctf = particles.ctf
        self.usable_ctf = np.broadcast_to(ctf is None or ctf.usable(), count)
        #: Whether each image is PLAIN, FLIPPED or PREMULTIPLIED.
        self.applied = np.full(count, PLAIN)
        if ctf is not None:
            flipped = np.where(ctf.phase_flipped, FLIPPED, PLAIN)
            self.applied[:] = np.where(ctf.premultiplied, PREMULTIPLIED, flipped)
        pixel_centres = (np.arange(box) + 0.5) / box - 0.5
        edge = soft_disc(np.abs(pixel_centres), 0.5 - TAPER, TAPER)
        #: Fades the box's edges, whose steps would spread strong frequencies over weak ones.
        self.taper = np.outer(edge, edge)
        #: Once it is set, this is taken out of every image.
        self.lattice: Lattice | None = None
        self._plain = self._under_mask = Normaliser(box)
        self._masked = np.zeros(len(self.group_names), bool)

    def expect_mask(self, mask: np.ndarray, groups: np.ndarray) -> None:
        """From now on, look for the background of the marked groups inside `mask`."""
        self._under_mask = Normaliser(len(mask), mask)
        self._masked = groups

    def __call__(
        self, rows: np.ndarray, raw: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the images in `rows` and their Rejection codes. `raw` ones are used up."""
        raw = self.particles.images[rows] if raw is None else raw
        # Premultiplied images were flattened before, and their faint lowest frequencies would
        # not survive a second fit.
        keep_ramp = self.applied[rows] == PREMULTIPLIED
        masked = self._masked[self.groups[rows]]
        images, rejection = self._normalised(raw, keep_ramp, masked)
        if self.lattice is not None:
            images, _ = self._normalised(self.lattice.subtract(images), keep_ramp, masked)
        rejection[~self.usable_ctf[rows] & (rejection == 0)] = Rejection.UNUSABLE_CTF
        return images, rejection

    def _normalised(
        self, raw: np.ndarray, keep_ramp: np.ndarray, masked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not masked.any():
            return self._plain(raw, keep_ramp)
        under_mask = self._under_mask(raw[masked], keep_ramp[masked])
        images, rejection = self._plain(raw, keep_ramp)
        images[masked], rejection[masked] = under_mask
        return images, rejection

    def ahead(
        self, work: Callable[[int, np.ndarray], Result], parts: Sequence[np.ndarray], pool: Pool
    ) -> Iterator[Result]:
        """Yield `work(index, raw images)` for each of `parts`, while later ones are being read."""
        coming: dict[int, Future[np.ndarray]] = {}
        unread = enumerate(parts)
        lock = Lock()

        def request() -> None:
            for index, rows in islice(unread, 1):
                coming[index] = readers.submit(self.particles.images.__getitem__, rows)

        def task(index: int) -> Result:
            with lock:
                request()
            return work(index, coming.pop(index).result())

        depth = max(pool.threads, READERS)
        with ThreadPoolExecutor(depth, "polargmm-read") as readers:
            for _ in range(depth):
                request()
            yield from pool.map(task, range(len(parts)))

    def ctfs(self, rows: np.ndarray, disc: FourierDisc, usable: np.ndarray) -> np.ndarray:
        """Return the CTFs (n, len(disc)); 1 where there is none."""
        terms = phase_terms(disc.frequencies.real, disc.frequencies.imag)
        return np.sin(self.phase_factors(rows, usable) @ terms)

    def phase_factors(self, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return those of the CTFs; NO_CTF where there is none."""
        if self.particles.ctf is None:
            return np.tile(NO_CTF, (len(rows), 1))
        with np.errstate(all="ignore"):  # of the unusable ones
            factors = self.particles.ctf.take(rows).phase_factors()
        factors[~usable] = NO_CTF
        return factors

    def whose(self, groups: np.ndarray) -> str:
        """Name the images of the marked groups, for the start of a sentence."""
        if groups.all():
            return "The images"
        names = [str(name) for name in self.group_names[groups]]
        listed = ", ".join(names[:GROUPS_NAMED])
        if others := names[GROUPS_NAMED:]:
            listed += f" and {len(others)} more"
        noun = "groups" if len(names) > 1 else "group"
        return f"The images of optics {noun} {listed}"
