"""The last pass over the whole set: match every particle and add it to its class."""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..checkpoints import Checkpointer
from ..columns import put, take
from ..estep.posteriors import Matches
from ..models.class_model import ClassModel
from ..operators.fourier import FourierDisc
from ..operators.kernels.weigh import accumulate
from ..passes import run_pass
from ..preparation.sample import BLOCK, Sample
from ..preparation.whitening import Batch, Preparation
from .averages import Aligner, class_average, output_canvas

#: Averages are summed this many times as far out in frequency as they are known to have signal.
#: Beyond it would be wasted work. Classes of simulated apoferritin resolve 1.2 times their band.
SUMMING_MARGIN = 1.5
#: A class is summed again, further out, unless its sums reach this many times as far as its signal.
LEAST_MARGIN = 1.05
#: What a thread takes at once, at most. A block holds the interpreter for a few milliseconds,
#: whatever its size. The pixels bound the memory.
SUMMING_PARTICLES = 4 * BLOCK
SUMMING_PIXELS = 2**22
SHARING_THREADS = 64  # blocks are large only in a set that still has one for so many threads


class FitQuality(NamedTuple):
    """How well each particle fits its class. `Assignments` says what they mean."""

    scores: np.ndarray
    contrast: np.ndarray
    residual: np.ndarray


#: Takes rows of the set, and their prepared images.
Scorer = Callable[[np.ndarray, Batch], "tuple[Matches, FitQuality]"]


class HalfSets(NamedTuple):
    """What `class_average` starts from."""

    disc: FourierDisc
    sums: np.ndarray  # (2, len(disc)) of aligned spectra
    weights: np.ndarray  # (2, rings)


class _BlockSums(NamedTuple):
    size: int  # particles
    slots: np.ndarray  # 2 * class + half, for those that have members here
    images: np.ndarray  # (slots, pixels)
    weights: np.ndarray  # (slots, rings)

    def add_to(self, images: np.ndarray, weights: np.ndarray) -> None:
        """Add to the sums of all slots. The kernel leaves the interpreter to the other threads."""
        count = len(self.slots)
        whole = np.ones(count, np.float32)
        accumulate(
            np.arange(count),
            self.slots.astype(np.intp),
            whole,
            whole,
            self.images,
            self.weights,
            images,
            weights,
            np.zeros(len(images), np.float32),
        )


class _ImageSums:
    """The aligned images of each half set of some classes, summed on the disc of `prepare`."""

    def __init__(self, prepare: Preparation, sample: Sample, classes: int) -> None:
        """Nothing is read if the `sample` holds the whole set on that disc."""
        self.prepare = prepare
        is_whole = sample.is_whole_set and sample.disc.rings >= prepare.disc.rings
        self._supplier = sample if is_whole else prepare
        box = prepare.disc.box if is_whole else prepare.particles.box
        self._size = _block_size(len(prepare.particles), box)
        self.align = Aligner(prepare.disc)
        self.images = np.zeros((classes, 2, self.align.pixels), np.float32)
        self.weights = np.zeros((classes, 2, prepare.disc.rings), np.float32)

    def add(
        self,
        rows: np.ndarray,
        halves: np.ndarray,
        match: Callable[[np.ndarray, Batch], Matches],
        sign: int = 1,
    ) -> Iterator[int]:
        """Read and `match` this rank's `rows`, and add every rank's. Yield each block's size.

        The sums change only once all has been yielded.
        """
        prepare = self.prepare

        def work(places: np.ndarray, batch: Batch) -> _BlockSums:
            own = rows[places]
            matches = match(own, batch)
            if batch.rejection.any():
                usable = batch.rejection == 0
                own = own[usable]
                matches = take(matches, usable)
                batch = take(batch, usable)
            slots, members = np.unique(2 * matches.labels + halves[own], return_inverse=True)
            belongs = (members == np.arange(len(slots))[:, None]).astype(np.float32)
            return _BlockSums(
                size=len(places),
                slots=slots,
                images=self.align(batch.spectra, matches, members),
                weights=belongs @ batch.weights,
            )

        slots = 2 * len(self.images)
        images = np.zeros((slots, self.align.pixels), np.float32)
        weights = np.zeros((slots, prepare.disc.rings), np.float32)
        for block in self._supplier.map(work, rows, prepare.disc, self._size):
            block.add_to(images, weights)
            yield block.size
        self.images += sign * prepare.pool.sum(images).reshape(self.images.shape)
        self.weights += sign * prepare.pool.sum(weights).reshape(self.weights.shape)

    def half_sets(self, label: int) -> HalfSets:
        spectra = self.align.spectra(self.images[label])
        return HalfSets(self.prepare.disc, spectra, self.weights[label])


def _block_size(count: int, box: int) -> int:
    """It does not follow the threads that there are, so neither does the rounding of the sums."""
    wanted = np.clip(count // SHARING_THREADS, BLOCK, SUMMING_PARTICLES)
    return int(np.clip(SUMMING_PIXELS // box**2, 4, wanted))


class LastPass:
    """Every particle's match, and the sums of each class's two half sets. Same on all ranks."""

    def __init__(
        self,
        prepare: Preparation,
        model: ClassModel,
        copies: np.ndarray,
        checkpointer: Checkpointer,
    ) -> None:
        """Picks that have the same number in `copies` share a half set.

        A sample that is not the whole set gives up its spectra, as the pass needs the memory.
        """
        sample = model.sample
        if not sample.is_whole_set:
            del sample.spectra
        count = len(prepare.particles)
        self._checkpointer = checkpointer
        self._sample = sample
        self.canvas = output_canvas(prepare.disc, model.settings.average_pixel_size)
        self.matches = Matches.blank(count)
        self.quality = FitQuality(*np.zeros((len(FitQuality._fields), count), np.float32))
        self.rejection = np.zeros(count, np.int8)
        # Halves follow the sample's folds, so that they are the ones that EM kept apart.
        self._halves = (np.cumsum(copies == np.arange(count))[copies] + 1) % 2
        self._halves[sample.all_rows] = sample.gather(sample.folds) % 2

        wanted = min(
            round(SUMMING_MARGIN * prepare.disc.side / model.band_limit), self.canvas.rings
        )
        rings = max(wanted, sample.disc.rings)
        if stored := checkpointer.recall("tally"):  # another release may have chosen otherwise
            rings = stored["weights"].shape[-1]
        self.prepare = prepare.binned(rings)
        self._sums = _ImageSums(self.prepare, sample, len(model.sizes))
        self._summed_again: dict[int, HalfSets] = {}

    def match_and_sum(self, score: Scorer, report: Callable[[float], None]) -> None:
        def match(rows: np.ndarray, batch: Batch) -> Matches:
            self.rejection[rows] = batch.rejection
            usable = batch.rejection == 0
            matches, quality = score(rows[usable], batch if usable.all() else take(batch, usable))
            put((*self.matches, *self.quality), rows[usable], (*matches, *quality))
            return take(self.matches, rows)

        run_pass(
            self.prepare,
            work=lambda rows: self._sums.add(rows, self._halves, match),
            columns={
                **self.matches._asdict(),
                **self.quality._asdict(),
                "rejection": self.rejection,
            },
            totals={"sums": self._sums.images, "weights": self._sums.weights},
            checkpointer=self._checkpointer,
            section="tally",
            report=report,
        )

    def withdraw(self, picks: np.ndarray) -> None:
        """Take the marked picks out of the sums again. They keep their matches."""
        self._add_known(self._sums, picks, self.matches, sign=-1)
        stay = (self.rejection == 0) & ~picks
        emptied = np.ones(self._sums.weights.shape[:2], bool)
        emptied[self.matches.labels[stay], self._halves[stay]] = False
        self._sums.images[emptied] = 0  # and not what rounding leaves
        self._sums.weights[emptied] = 0

    def extend_sharp_classes(self, withdrawn: np.ndarray) -> None:
        """Sum classes again, further out, while they have signal near the edge of their sums.

        Only their own members are read, without the `withdrawn` picks.
        """
        prepare = self.prepare
        labels = np.where(withdrawn, -1, self.matches.labels)
        classes = np.unique(labels[labels >= 0])
        while prepare.disc.rings < self.canvas.rings:
            classes = classes[list(prepare.pool.map(self._is_cut_short, classes.tolist()))]
            if not len(classes):
                return
            prepare = prepare.binned(round(SUMMING_MARGIN * prepare.disc.rings))
            sums = _ImageSums(prepare, self._sample, len(classes))
            renumbered = self.matches._replace(labels=np.searchsorted(classes, labels))
            self._add_known(sums, np.isin(labels, classes), renumbered)
            for place, label in enumerate(classes.tolist()):
                self._summed_again[label] = sums.half_sets(place)

    def half_sets(self, label: int) -> HalfSets:
        return self._summed_again.get(label) or self._sums.half_sets(label)

    def _add_known(
        self, sums: _ImageSums, picks: np.ndarray, matches: Matches, sign: int = 1
    ) -> None:
        mine = self.prepare.pool.share(np.flatnonzero(picks))
        list(sums.add(mine, self._halves, lambda rows, _: take(matches, rows), sign))

    def _is_cut_short(self, label: int) -> bool:
        sums = self.half_sets(label)
        prepare = self.prepare
        average = class_average(*sums, prepare.diameter, prepare.filaments, evidence=np.inf)
        return bool(LEAST_MARGIN * sums.disc.side / average.resolution > sums.disc.rings)
