"""Which particles are recommended: by their score, their micrograph and their defocus."""

from __future__ import annotations

from dataclasses import replace
from os import fsdecode
from os.path import basename
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..engine import Classification, Particles
from ..findings import percent
from .chart import BLUE, GREEN, GREY, INK, ORANGE, Axis, Chart, Dots, Lines, Shapes, staircase
from .figure import draw
from .shown import SCORE_STEPS, score_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARES = Axis(0, 1.03, "Recommended", {share: f"{share:.0%}" for share in (0, 0.25, 0.5, 0.75, 1)})
_DEFOCUS_BINS = 20
_FEWEST_IN_A_BIN = 100  # picks
#: A micrograph is poor if its share is under the usual one by this many errors of counting, which
#: chance gives to one in 30,000, and by as many of the micrographs' deviations or by this part.
_POOR_ERRORS = 4
_POOR_PART = 1 / 3
_NAMED = 5  # poor micrographs


class Picks(NamedTuple):
    """How each particle was recorded. What the input does not say is None."""

    micrographs: np.ndarray | None  # a number for each micrograph
    names: np.ndarray | None  # of the micrographs
    defocus: np.ndarray | None  # Å

    @classmethod
    def of(cls, particles: Particles, names: np.ndarray | None = None) -> Picks:
        micrographs = particles.micrographs
        if micrographs is not None:
            micrographs = np.broadcast_to(micrographs, len(particles))
        defocus = None
        if particles.ctf is not None:
            ctf = particles.ctf.take(np.arange(len(particles)))
            defocus = np.add(ctf.defocus_u, ctf.defocus_v) / 2
        return cls(micrographs, names, defocus)


def plot_scores(figure: Figure, result: Classification) -> None:
    draw(figure, score_chart(result))


def plot_micrographs(figure: Figure, result: Classification, picks: Picks) -> None:
    draw(figure, micrograph_chart(result, picks))


def plot_defocus(figure: Figure, result: Classification, picks: Picks) -> None:
    draw(figure, defocus_chart(result, picks))


def distinct(result: Classification) -> np.ndarray:
    """Tell for each particle whether it can be chosen: it has a class, and is no duplicate."""
    return (result.particles.labels >= 0) & ~result.particles.duplicate


def particle_steps(scores: np.ndarray) -> np.ndarray:
    """Return the highest threshold that each particle meets, in the precision of `select`."""
    return score_steps(scores.astype(np.float32))


def score_chart(result: Classification) -> Chart:
    """A histogram of the particles' scores. The height of a bar is log10(1 + count)."""
    title = "Particle scores"
    scores = result.particles.scores
    if scores is None:
        return Chart(title, notice="This result has no particle scores. Classify again for them.")
    bins = particle_steps(scores).clip(max=SCORE_STEPS - 1)
    every = np.log10(1 + np.bincount(bins[distinct(result)], minlength=SCORE_STEPS))
    kept = np.log10(1 + np.bincount(bins[result.kept], minlength=SCORE_STEPS))
    counts = [0, *(10 ** np.arange(1, int(every.max()) + 1)).tolist()]
    ticks = {np.log10(1 + count): f"{count:,}" for count in counts}
    edges = np.linspace(0, 1, SCORE_STEPS + 1)
    return Chart(
        title,
        Axis.spanning(0, 1, "Particle score"),
        Axis(0, 1.05 * max(every.max(), 1), "Particles (log scale)", ticks),
        [Shapes([staircase(edges, every)], GREY), Shapes([staircase(edges, kept)], GREEN)],
        [("recommended", GREEN), ("left out", GREY)],
    )


def micrograph_chart(result: Classification, picks: Picks) -> Chart:
    """The share of each micrograph's picks that is recommended."""
    chart = kept_by_micrograph(result.kept, distinct(result), picks, "Recommended")
    return replace(chart, key=[_overall(result), *chart.key[1:]]) if chart.key else chart


def kept_by_micrograph(chosen: np.ndarray, among: np.ndarray, every: Picks, word: str) -> Chart:
    """The share that is `chosen` `among` each micrograph's picks. `word` says what that means."""
    title = f"{word}, by micrograph"
    rows = np.flatnonzero(among)
    if every.micrographs is None or not len(rows):
        return Chart(title, notice="The input does not say which micrograph a particle is from.")
    _, firsts, places = np.unique(every.micrographs[rows], return_index=True, return_inverse=True)
    names = None if every.names is None else every.names[rows[firsts]]
    picks = np.bincount(places)
    kept = np.bincount(places, chosen[rows]).astype(int)
    poor = _poor_micrographs(kept, picks)

    x = Axis.spanning(0.5, len(picks) + 0.5, "Micrograph, in the input's order", whole=True)
    points = np.arange(1, len(picks) + 1) + 1j * kept / picks
    dot_size = 5 if len(picks) < 200 else 2.5
    marks = (
        _level(x, kept.sum() / picks.sum()),
        Dots(points[~poor], BLUE, dot_size),
        Dots(points[poor], ORANGE, 5),
    )
    key = [("dashed: overall", INK)]
    if poor.any():
        key.append(("poor", ORANGE))
    note = _micrographs_note(kept, picks, poor, names)
    return Chart(title, x, replace(_SHARES, label=word), marks, key, note=note)


def _poor_micrographs(kept: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """Tell for each micrograph whether it keeps far fewer of its picks than the others."""
    shares = kept / picks
    overall = kept.sum() / picks.sum()
    median = np.median(shares)
    spread = 1.4826 * np.median(abs(shares - median))  # a standard deviation that ignores outliers
    usual = max(median, overall)  # most micrographs may be poor
    errors = np.sqrt(overall * (1 - overall) / picks)
    margin = np.maximum(_POOR_ERRORS * errors, min(_POOR_ERRORS * spread, _POOR_PART * usual))
    return shares < usual - margin


def _micrographs_note(
    kept: np.ndarray, picks: np.ndarray, poor: np.ndarray, names: np.ndarray | None
) -> str:
    """Name the poorest micrographs. Each array has an entry for each micrograph."""
    if not poor.any():
        return "No micrograph keeps far fewer of its picks than the others."
    order = np.argsort(kept / picks, kind="stable")
    worst = order[poor[order]]
    parts = []
    for place in worst[:_NAMED]:
        name = "" if names is None else f" ({basename(fsdecode(names[place]))})"
        parts.append(f"number {place + 1}{name} keeps {kept[place]:,} of {picks[place]:,}")
    if len(worst) > _NAMED:
        parts.append(f"and {len(worst) - _NAMED:,} more")
    return f"Look at the poor micrographs: {'; '.join(parts)}."


def defocus_chart(result: Classification, picks: Picks) -> Chart:
    """The share that is recommended, in ranges of defocus that hold equally many picks."""
    title = "Recommended, by defocus"
    rows = np.flatnonzero(distinct(result))
    if picks.defocus is None or not len(rows):
        return Chart(title, notice="The input has no CTF.")
    kept = result.kept[rows]
    microns = picks.defocus[rows] / 1e4
    count = np.clip(len(rows) // _FEWEST_IN_A_BIN, 1, _DEFOCUS_BINS)
    edges = np.quantile(microns, np.arange(1, count) / count)
    _, bins = np.unique(np.searchsorted(edges, microns), return_inverse=True)
    sizes = np.bincount(bins)
    mean_defocus = np.bincount(bins, microns) / sizes
    shares = np.bincount(bins, kept) / sizes
    points = mean_defocus + 1j * shares
    x = Axis.around(mean_defocus, "Defocus (µm)")
    marks = _level(x, kept.mean()), Lines([points], BLUE), Dots(points, BLUE, 5)
    note = (
        "A fall towards low defocus, where particles are faintest, means that good ones may have "
        "been lost there. A lower threshold on the particle score keeps more of them."
    )
    return Chart(title, x, _SHARES, marks, [_overall(result)], note=note)


def _overall(result: Classification) -> tuple[str, str]:
    share = percent(np.count_nonzero(result.kept), np.count_nonzero(distinct(result)))
    aside = " without duplicates" if result.particles.duplicate.any() else ""
    return f"dashed: overall, {share}{aside}", INK


def _level(x: Axis, height: float) -> Lines:
    return Lines(np.array([[x.low, x.high]]) + 1j * height, INK, 0.8, dashed=True)
