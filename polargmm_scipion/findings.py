"""What a result has to tell its user, in the log, the protocol's summary and the report alike.

So no sentence names a flag or a shell command.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Iterable

import numpy as np

from .choice import VERDICTS, spell_ids

if TYPE_CHECKING:
    from .engine import Classification

LITTLE_KEPT = 1 / 3  # of the distinct particles
#: Of the real particles; a judgement. If no more can be lost, what is left out is junk.
LITTLE_LOST = 0.15
FEW_PER_CLASS = 30  # particles, on average; the average of fewer real ones is mostly noise
#: Of a molecule's particles. Past it, one view outweighs all the others together.
DOMINANT_VIEW = 0.5
ONE_VIEW = "That can mean a preferred orientation, or only that the molecule is round."
DIRECTIONS = (
    "A view is only a group of averages that look alike, and may hold several directions. "
    "To find the real ones, reconstruct a map (in Scipion, with the protocol 'initial volume')."
)


def verdict(result: Classification, ids: np.ndarray | None = None) -> list[str]:
    """Return what to read first: what is recommended, how the fit ended and what needs a look.

    `ids` are the classes' numbers as the user sees them, if they do not count from 1.
    """
    lines = [
        _recommended(result),
        _forecast(result),
        _left_out(result),
        *specimen(result),
        _converged(result),
        _unsure(result, ids),
    ]
    return [line for line in lines if line] + sentences(result.repairs)


def specimen(result: Classification) -> list[str]:
    """Return the verdict's lines on a specimen that is a mixture, or has a dominant view."""
    return [line for topic in (_molecules, _dominant_views) if (line := topic(result))]


def particulars(result: Classification) -> list[str]:
    """Return a line each on filaments, verdicts, the cut, duplicates and views."""
    topics = _filaments, _verdicts, _cut, _duplicates, _views
    return [line for topic in topics if (line := topic(result))]


def findings(result: Classification, ids: np.ndarray | None = None) -> list[str]:
    return verdict(result, ids) + particulars(result)


def warnings(result: Classification) -> list[str]:
    """Return what may be wrong with the run, and what to try. The caller marks them as warnings."""
    topics = _unconverged, _little_kept, _few_per_class, _unsure_diameter, dark_particles
    return sentences(result.doubts) + [line for topic in topics if (line := topic(result))]


def dark_particles(result: Classification) -> str | None:
    """A particle is the far tail of its average's values, so their skew tells its contrast."""
    classes = result.classes
    skews = [np.sign(np.sum(image * image * image)) for image in classes.averages]
    telling = classes.selected & np.isfinite(classes.resolution)
    if (classes.sizes * telling) @ np.array(skews) >= 0:
        return None
    return (
        "The particles are dark, and RELION needs them bright. Before it uses them, extract them "
        "with inverted contrast, or multiply the stacks by -1."
    )


def views_by_molecule(views: np.ndarray, molecules: np.ndarray) -> dict[int, np.ndarray]:
    """Return the numbers of each molecule's views, given each class's view and molecule."""
    in_view = views > 0
    return {
        molecule: np.unique(views[in_view & (molecules == molecule)])
        for molecule in np.unique(molecules[in_view]).tolist()
    }


def of_molecule(result: Classification, molecule: int) -> str:
    """Return the words that tell a molecule from the others in a mixture, or none."""
    return f" of molecule {molecule}" if result.classes.molecules.max() > 1 else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def percent(part: float, whole: float) -> str:
    """Write a share in whole per cent, except that only all is 100% and only nothing 0%."""
    share = 100 * part / (whole or 1)
    if 0 < share < 1 or 99 < share < 100:
        return f"{min(max(share, 0.1), 99.9):.1f}%"
    return f"{share:.0f}%"


def listed(ids: Iterable[int]) -> str:
    """Write ids for a sentence, where 4,11 would read as one number."""
    return spell_ids(ids).replace(",", ", ")


def joined(phrases: list[str]) -> str:
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def shift_sizes(lengths: np.ndarray) -> str:
    """Describe how far centering has moved the particles, from the shifts' lengths in Å."""
    half, most = np.quantile(lengths, [0.5, 0.95])
    return f"Half lay within {half:.1f} Å of the middle of their box, and 95% within {most:.1f} Å."


def chosen_classes(count: int) -> str:
    """Return the start of a sentence on a number of classes that was left to the data."""
    return f"Chose {counted(count, 'class')} from the number and the strength of the particles"


def sentences(stored: np.ndarray | None) -> list[str]:
    """Return a result's repairs or doubts, which an older one lacks."""
    return [] if stored is None else stored.tolist()


def _recommended(result: Classification) -> str:
    labels, kept = result.particles.labels, result.kept
    count, classes = np.count_nonzero(kept), np.count_nonzero(np.bincount(labels[kept]))
    return (
        f"{count:,} of {counted(len(labels), 'particle')} ({percent(count, len(labels))}) "
        f"{'is' if count == 1 else 'are'} recommended, "
        f"in {classes:,} of {counted(len(result.classes.sizes), 'class')}."
    )


def _forecast(result: Classification) -> str | None:
    forecast = result.forecast
    if forecast is None:
        return None
    lost = percent(forecast.lost, 1)
    junk = percent(forecast.junk, 1)
    return (
        f"About {lost} of the particles are lost ({_span(*forecast.lost_range)}), "
        f"and about {junk} of the selection is junk ({_span(*forecast.junk_range)})."
    )


def _span(low: float, high: float) -> str:
    return f"{percent(low, 1)} to {percent(high, 1)}"


def _left_out(result: Classification) -> str | None:
    found, selected = result.particles, result.classes.selected
    members = np.count_nonzero(found.among(selected, 0))
    counts = {
        "in junk classes": np.count_nonzero(found.among(~selected, 0)),
        "with a low particle score": members - np.count_nonzero(result.kept),
        "picked twice": np.count_nonzero(found.duplicate & (found.labels >= 0)),
        "unusable": np.count_nonzero(found.labels < 0),
    }
    parts = [f"{count:,} {cause}" for cause, count in counts.items() if count]
    return f"Left out: {', '.join(parts)}." if parts else None


def _converged(result: Classification) -> str | None:
    """A fit that has not converged is a warning."""
    if not len(result.diagnostics.log_likelihood):
        return "The classes were given, and have not been changed."
    if result.converged is None:
        return f"The fit stopped {_course(result)}, without a test for convergence."
    return f"The fit converged {_course(result)}." if result.converged else None


def _unconverged(result: Classification) -> str | None:
    if result.converged is not False:
        return None
    more = 2 * len(result.diagnostics.log_likelihood)
    return (
        f"The fit had not converged {_course(result)}, so the classes may be less sharp than the "
        f"data allow. Leave the number of iterations open, or raise it to {more}."
    )


def _course(result: Classification) -> str:
    iterations = counted(len(result.diagnostics.log_likelihood), "iteration")
    return f"after {iterations}, at a band limit of {result.band_limit:.1f} Å"


def _filaments(result: Classification) -> str | None:
    return "Treated as filaments: the classes lie horizontal." if result.filaments else None


def _verdicts(result: Classification) -> str:
    groups = {verdict: result.classes.verdicts == verdict for verdict in VERDICTS}
    parts = [f"{name} {_extent(result, group)}" for name, group in groups.items() if group.any()]
    return f"Verdicts: {', '.join(parts)}."


def _cut(result: Classification) -> str | None:
    if result.particles.scores is None or not result.classes.selected.any():
        return None
    return f"Cut: members of the recommended classes need a particle score of {result.cut:g}."


def _unsure(result: Classification, ids: np.ndarray | None) -> str | None:
    classes = result.classes
    ids = np.arange(len(classes.sizes)) + 1 if ids is None else np.asarray(ids)
    unsure = classes.verdicts == "unsure"
    parts = [
        f"{listed(ids[unsure & (classes.reasons == reason)])} ({reason})"
        for reason in dict.fromkeys(classes.reasons[unsure].tolist())
    ]
    if not parts:
        return None
    which = "class, which holds" if unsure.sum() == 1 else "classes, which hold"
    kept = result.particles.labels[result.kept]
    share = percent(np.count_nonzero(unsure[kept]), len(kept))
    return f"Look at the unsure {which} {share} of the recommended: {'; '.join(parts)}."


def _molecules(result: Classification) -> str | None:
    molecules = result.classes.molecules
    numbers = np.unique(molecules[molecules > 0])
    parts = [f"molecule {n} in {_extent(result, molecules == n)}" for n in numbers]
    if len(parts) < 2:
        return None
    return f"Found {len(parts)} molecules, which the recommendation mixes: {', '.join(parts)}."


def _duplicates(result: Classification) -> str:
    if not result.duplicate_distance:
        return "The check for duplicate picks was skipped (no usable coordinates, or turned off)."
    count = int(np.count_nonzero(result.particles.duplicate))
    within = f"within {result.duplicate_distance:.0f} Å of a better one"
    if not count:
        return f"No duplicates: no pick lies {within}."
    return f"Duplicates: {counted(count, 'pick')} {within}, always left out."


def _view_shares(result: Classification) -> dict[int, np.ndarray]:
    """Return for each molecule how its particles are shared among its views."""
    classes = result.classes
    if classes.views is None:
        return {}
    sizes = np.bincount(classes.views, classes.distinct_sizes)
    return {
        molecule: sizes[views] / max(sizes[views].sum(), 1)
        for molecule, views in views_by_molecule(classes.views, classes.molecules).items()
    }


def _dominant_views(result: Classification) -> str | None:
    if result.filaments:  # their segments are all side views
        return None
    parts = [
        f"{percent(shares.max(), 1)} of the particles{of_molecule(result, molecule)}"
        for molecule, shares in _view_shares(result).items()
        if shares.max() > DOMINANT_VIEW
    ]
    return f"One view has {joined(parts)}. {ONE_VIEW}" if parts else None


def _views(result: Classification) -> str | None:
    lines = []
    for molecule, shares in _view_shares(result).items():
        found = "all look alike"
        if len(shares) > 1:
            largest = percent(shares.max(), 1)
            found = (
                f"show {len(shares):,} views, and the commonest has {largest} of their particles"
            )
        which = of_molecule(result, molecule)
        lines.append(f"The recommended classes{which} that have signal {found}.")
    if lines and not result.filaments:
        lines.append(DIRECTIONS)
    return " ".join(lines) or None


def _little_kept(result: Classification) -> str | None:
    kept, total = np.count_nonzero(result.kept), result.classes.distinct_sizes.sum()
    if kept >= LITTLE_KEPT * total:
        return None
    if kept and result.forecast and result.forecast.lost_range[1] < LITTLE_LOST:
        return None
    amount = f"Only {percent(kept, total)} of the particles are" if kept else "No particle is"
    return (
        f"{amount} recommended. Look at the junk classes before going on; if they show your "
        "molecule, choose them by eye, check the diameter and the CTF, or ask for more classes."
    )


def _few_per_class(result: Classification) -> str | None:
    sizes = result.classes.distinct_sizes
    count, total = np.count_nonzero(sizes), int(sizes.sum())
    if total >= FEW_PER_CLASS * count:
        return None
    fewer = f"ask for {counted(max(total // (3 * FEW_PER_CLASS), 1), 'class')} or " * (count > 1)
    return (
        f"A class has only {counted(round(total / count), 'particle')} on average, too few to "
        f"judge it well; {fewer}pick more particles."
    )


def _unsure_diameter(result: Classification) -> str | None:
    if not result.diameter_unsure:
        return None
    return (
        f"The estimated diameter of {result.diameter:.0f} Å is unsure; "
        "measure it on the classes, and give it if it differs."
    )


def _extent(result: Classification, group: np.ndarray) -> str:
    particles = int(result.classes.distinct_sizes[group].sum())
    return f"{counted(int(group.sum()), 'class')} ({counted(particles, 'particle')})"
