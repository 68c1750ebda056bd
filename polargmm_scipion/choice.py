"""Which classes and particles to keep: the logic of `polargmm select` and of *select classes*."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .engine.results import KEPT_SCORE
from .errors import InputError, check_ranges

if TYPE_CHECKING:
    from .engine import Classification

VERDICTS = ("keep", "unsure", "junk")

_LONGEST_RANGE = 1_000_000  # ids; far past any number of classes


@dataclass(frozen=True)
class Figures:
    """What classes are chosen by, an entry for each class. Other programs' classes lack some."""

    ids: np.ndarray  # as users see them
    sizes: np.ndarray  # without duplicates
    scores: np.ndarray | None = None  # the classes' grades
    resolution: np.ndarray | None = None  # Å
    selected: np.ndarray | None = None  # the recommendation
    verdicts: np.ndarray | None = None
    molecules: np.ndarray | None = None
    cut: float = KEPT_SCORE  # for all classes: the particle score from which a pick is recommended

    @classmethod
    def of(cls, result: Classification) -> Figures:
        classes = result.classes
        return cls(
            np.arange(len(classes.sizes)) + 1,
            classes.distinct_sizes,
            classes.scores,
            classes.resolution,
            classes.selected,
            classes.verdicts,
            classes.molecules,
            result.cut,
        )


@dataclass(frozen=True)
class Choice:
    """The classes that meet every limit given, or with no limit the recommended ones.

    `add` and `drop` then amend that set. Classes are named by their ids. `min_particle_score` is
    no limit on classes: it chooses among their members.
    """

    classes: Sequence[int] | None = None
    min_score: float | None = None  # the least grade of a class
    max_resolution: float | None = None  # Å
    min_size: int | None = None
    verdicts: Sequence[str] | None = None
    molecules: Sequence[int] | None = None
    add: Sequence[int] = ()
    drop: Sequence[int] = ()
    min_particle_score: float | None = None

    def __post_init__(self) -> None:
        for verdict in self.verdicts or ():
            if verdict not in VERDICTS:
                raise InputError(f"{verdict!r} is no verdict; choose from {', '.join(VERDICTS)}")
        if both := set(self.add) & set(self.drop):
            raise InputError(f"class {min(both)} is both added and dropped; list it once")
        check_ranges(self, {"min_particle_score": (0, 1)})

    def apply(self, figures: Figures) -> np.ndarray:
        """Return whether each class is kept. An empty class never is; keeping none is an error."""
        passed = self._tests(figures)
        if not passed and figures.selected is None:
            raise InputError("only PolarGMM's classes come with a recommendation; give a limit")
        kept = np.all(passed, axis=0) if passed else np.asarray(figures.selected, bool)
        kept = kept | _listed(figures.ids, self.add, "class")
        kept &= ~_listed(figures.ids, self.drop, "class") & (figures.sizes > 0)
        if not kept.any():
            raise InputError("no class would be kept; look at the classes and set lower limits")
        return kept

    def min_scores(self, figures: Figures, scored: bool) -> np.ndarray:
        """Return the score that the members of each class need, if they are `scored` at all.

        Classes that limits chose are whole unless a score is given. Added ones always are, as
        the members of a class that was taken for junk score low for that very reason.
        """
        least = self.min_particle_score
        if least is None:
            least = 0 if self._tests(figures) else figures.cut
        elif least and not scored:
            raise InputError(
                "these particles have no scores; classify them again, or leave that limit out"
            )
        return np.where(np.isin(figures.ids, list(self.add)), 0, least).astype(np.float32)

    def _tests(self, figures: Figures) -> list[np.ndarray]:
        tests = []
        if self.classes is not None:
            tests.append(_listed(figures.ids, self.classes, "class"))
        if self.min_score is not None:
            tests.append(_known(figures.scores, "grade") >= self.min_score)
        if self.max_resolution is not None:
            tests.append(_known(figures.resolution, "resolution") <= self.max_resolution)
        if self.min_size is not None:
            tests.append(figures.sizes >= self.min_size)
        if self.verdicts is not None:
            tests.append(np.isin(_known(figures.verdicts, "verdict"), list(self.verdicts)))
        if self.molecules is not None:
            tests.append(_listed(_known(figures.molecules, "molecule"), self.molecules, "molecule"))
        return tests


def chosen_particles(
    result: Classification, chosen: np.ndarray, balance: float = 0, min_score: ArrayLike = 0
) -> np.ndarray:
    """Return whether each particle is kept: in a `chosen` class, no duplicate, and not thinned.

    It must also reach `min_score`, which is one value for all classes or one for each.
    """
    found = result.particles
    kept = found.among(chosen, min_score)
    if balance:
        from .engine.selection.views import group_views

        views = group_views(result, chosen)[found.labels[kept]]
        kept[kept] = thinned(views, found.confidence[kept], balance)
    return kept


def thinned(views: np.ndarray, confidence: np.ndarray, balance: float) -> np.ndarray:
    """Return which particles stay once the commonest views are thinned. 1 levels the views."""
    from .engine.selection.balance import balanced

    check_balance(balance)
    return balanced(views, confidence, balance)


def check_balance(balance: float) -> None:
    if not 0 <= balance <= 1:
        raise InputError(f"the balance is {balance:g}; give 0 (none) to 1 (level the views)")


def choice_for_map(classes: Sequence[int] | None, molecule: int | None) -> Choice:
    """Return the choice of the classes that a map starts from. Junk is no molecule to map."""
    if molecule is not None and molecule < 1:
        raise InputError(f"there is no molecule {molecule}; they count from 1, the largest")
    return Choice(classes=classes, molecules=None if molecule is None else [molecule])


def run_id(result: Classification) -> str:
    """Return eight digits that tell this result from another in the same folder."""
    return f"{zlib.crc32(result.particles.labels.astype('<i4').tobytes()):08x}"


def parse_ids(text: str) -> list[int]:
    """Read a list such as `1,3-4` or `1 3 4`."""
    ids: list[int] = []
    for word in re.findall(r"[^\s,;]+", re.sub(r"\s*[-–]\s*", "-", text)):
        match = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", word)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < len(span) <= _LONGEST_RANGE:
            raise InputError(f"{word} is no number or rising range; write a list such as 1,3-4")
        ids += span
    return ids


def spell_ids(ids: Iterable[int]) -> str:
    """Write ids as `parse_ids` reads them, with runs as ranges."""
    runs: list[list[int]] = []
    for number in sorted(set(ids)):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(f"{first}-{last}" if last > first else f"{first}" for first, last in runs)


def _known(values: np.ndarray | None, name: str) -> np.ndarray:
    if values is None:
        raise InputError(f"these classes have no {name}; leave that limit empty")
    return values


def _listed(known: np.ndarray, wanted: Sequence[int], noun: str) -> np.ndarray:
    if unknown := set(wanted).difference(known.tolist()):
        offered = spell_ids(known[known > 0].tolist())  # 0 stands for junk, or for no class
        remedy = f"choose from {offered}" if offered else "look at the classes and name some"
        raise InputError(f"there is no {noun} {min(unknown)}; {remedy}")
    return np.isin(known, list(wanted))
