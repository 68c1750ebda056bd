"""What a reconstruction found and what to do next, in sentences.

The findings and warnings serve the log, the page and Scipion's summary, so they name no flag.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np

from ..engine import Reconstruction
from ..engine.models.maps.halves import FSC_THRESHOLD
from ..engine.models.maps.records import Poses, Symmetries
from ..engine.validation.coverage import POOR_SCF
from ..findings import counted, joined, percent, sentences
from ..methods import program
from ..plots.reconstruction import deciding_scf, state_shares
from ..plots.sections import state_title

RUNNERS_UP = 3  # symmetries that a sentence names; the page has them all
CHANCE_ERRORS = 2  # standard errors; a smaller margin may be chance


class Step(NamedTuple):
    """Something to do next."""

    words: str
    command: str = ""  # or an option, to copy

    @property
    def is_script(self) -> bool:
        return "\n" in self.command


def map_findings(result: Reconstruction) -> list[str]:
    """The verdict comes first."""
    remedy = [] if result.reliable else [_remedy(result)]
    return [f"{headline(result)}: {result.reason}.", *remedy, *particulars(result)]


def map_warnings(result: Reconstruction) -> list[str]:
    return [*sentences(result.doubts), *_blend(result), *_missing_directions(result)]


def map_methods(
    result: Reconstruction, classes: str, reference: str, version: str | None = None
) -> str:
    """Return a paragraph for a paper. The arguments name the input, and the reference if any."""
    particles = counted(np.count_nonzero(result.particles.selected), "particle")
    start = f"starting from the reference {reference}" if reference else "with no reference"
    lines = [
        f"With {program(version)}, we made a map with symmetry {result.symmetry} from {particles} "
        f"of {classes}, {start}, by stochastic gradient ascent and then expectation maximisation "
        "on two half sets."
    ]
    if result.symmetry_was_chosen:
        lines.append("The symmetry was chosen by the likelihood of left-out particles.")
    if result.states is not None:
        shares = [
            f"{percent(share, 1)} ({symmetry})"
            for share, symmetry in zip(state_shares(result), result.states.symmetries)
        ]
        lines.append(
            f"The particles were sorted into {len(shares)} states of {joined(shares)}, each of "
            "which was refined to a map of its own."
        )
    if result.flipped:
        lines.append("The hand was then reversed.")
    return " ".join(lines)


def headline(result: Reconstruction) -> str:
    if not result.reliable:
        return "No reliable map"
    return "The map is reliable, as a blend of states" if result.blend else "The map is reliable"


def particulars(result: Reconstruction) -> list[str]:
    """Return the findings beside the verdict. Those that rest on the poses need a reliable map."""
    if result.reliable:
        topics = [_resolution, _symmetry, _states, _matching, _enough_directions, _hand]
    else:
        topics = [_selection_stays, _symmetry, _states]
    lines = [line for topic in (*topics, _frame, _contrast) for line in topic(result)]
    return lines + sentences(result.repairs)


def next_steps(result: Reconstruction, commands: Sequence[tuple[str, str]]) -> list[Step]:
    """What would improve the map comes before the (label, command) pairs that go on from it."""
    if not result.reliable:
        return [Step(_remedy(result))]
    steps = []
    if result.likely_symmetry:
        words = "To impose the likely symmetry, reconstruct again with"
        steps.append(Step(words, f"--symmetry {result.likely_symmetry}"))
    if result.blend:
        steps.append(Step("To get a map of each state, reconstruct again with", "--states auto"))
    steps += [Step(label, command) for label, command in commands]
    if not commands:
        steps.append(Step("Refine the selected particles in 3D, with this map as the reference."))
    if not result.has_reference:
        how = "without" if result.flipped else "with"
        words = f"If the map proves to be the mirror image, reconstruct again {how}"
        steps.append(Step(words, "--flip-hand"))
    return steps


def counted_picks(poses: Poses) -> np.ndarray:
    """Mark the picks that could have been selected: neither duplicates nor rejected."""
    return ~poses.duplicate & (poses.rejection == 0)


def about_as_good(tried: Symmetries) -> np.ndarray:
    """Mark the groups that the first does not clearly lead.

    A margin is negative where the first was favoured as a larger group that loses next to nothing.
    """
    return tried.margins < CHANCE_ERRORS * tried.errors


def nats(value: float) -> str:
    """Write a margin of evidence, or its error, to about two figures."""
    size = abs(value)
    decimals = 3 if size < 0.1 else 2 if size < 1 else 1
    sign = "−" if round(value, decimals) < 0 else ""
    return f"{sign}{size:.{decimals}f}"


def _remedy(result: Reconstruction) -> str:
    if result.remedy:
        return result.remedy
    symmetry = "Give a symmetry, if any." if result.symmetry == "C1" else "Check the symmetry."
    return f"{symmetry} More particles may help."


def _selection_stays(result: Reconstruction) -> list[str]:
    return ["The selection is left as it was."]


def _resolution(result: Reconstruction) -> list[str]:
    if result.states is not None:
        return []  # each state has its own
    if result.coarse_scf is None:  # release 0.3, whose FSC ends at its band limit
        is_bound = _stays_above_threshold(result.fsc)
        end = "where refinement stopped"
    else:
        is_bound = result.at_nyquist
        end = "at the images' Nyquist limit"
    words = f"Its resolution is {_angstroms(result.resolution, is_bound)}"
    if is_bound:
        return [f"{words}: the FSC is still {result.fsc[-1]:.2f} {end}."]
    return [f"{words}."]


def _angstroms(resolution: float, is_bound: bool) -> str:
    if not np.isfinite(resolution):
        return "unknown"
    return f"{resolution:.1f} Å or better" if is_bound else f"{resolution:.1f} Å"


def _stays_above_threshold(fsc: np.ndarray) -> bool:
    return bool(np.all(fsc[1:] >= FSC_THRESHOLD))


def _symmetry(result: Reconstruction) -> list[str]:
    if result.symmetry_was_chosen:
        lines = [f"The symmetry {result.symmetry} was chosen from the particles."]
    elif result.symmetry == "C1":
        lines = ["No symmetry was imposed (C1)."]
    else:
        lines = [f"The symmetry {result.symmetry} was given."]
    if result.likely_symmetry:
        likely = result.likely_symmetry
        lines.append(f"The symmetry {likely} is likely; to impose it, give it and run again.")
    return lines + _runners_up(result)


def _runners_up(result: Reconstruction) -> list[str]:
    tried = result.symmetries
    if tried is None or len(tried.names) < 2:
        return []
    is_close = about_as_good(tried)
    places = range(1, len(tried.names))[:RUNNERS_UP]
    equals = [tried.names[place] for place in places if is_close[place]]
    leads = [
        f"{tried.names[place]} by {nats(tried.margins[place])}"
        for place in places
        if not is_close[place]
    ]
    clauses = []
    if equals:
        clauses.append(f"does about as well as {joined(equals)}")
    if leads:
        clauses.append(f"leads {joined(leads)} nats a particle")
    first = tried.names[0]
    subject = first if first == result.symmetry else f"{first}, which the map does not have,"
    words = f"On left-out particles, {subject} {', and '.join(clauses)}."
    if (tried.margins < 0).any():
        words += " In so close a case the larger group is favoured."
    return [words]


def _states(result: Reconstruction) -> list[str]:
    states = result.states
    if states is None:
        return []
    count = len(states.volumes)
    if not result.reliable:
        lines = [f"The particles were sorted into {count} states, which are in doubt too."]
    elif states.supported:
        lines = [f"There are {count} states, and left-out particles support them."]
    else:
        lines = [
            f"Left-out particles do not support {count} states, so their differences may be noise."
        ]
    for state, share in enumerate(state_shares(result)):
        facts = [f"{percent(share, 1)} of the particles", f"symmetry {states.symmetries[state]}"]
        if result.reliable:
            is_bound = _stays_above_threshold(states.fsc[state])
            facts.append(f"resolution {_angstroms(states.resolution[state], is_bound)}")
        lines.append(f"{state_title(state)} has {joined(facts)}.")
    return lines


def _matching(result: Reconstruction) -> list[str]:
    picks = counted_picks(result.particles)
    share = percent(np.count_nonzero(result.particles.selected & picks), picks.sum())
    matched = "the map" if result.states is None else "a state"
    aside = "" if picks.all() else ", not counting duplicate or rejected ones"
    return [f"{share} of the picks match {matched}{aside}."]


def _enough_directions(result: Reconstruction) -> list[str]:
    return [] if result.tilt else [f"The directions of view suffice: {_evenness(result)}."]


def _evenness(result: Reconstruction) -> str:
    figure = deciding_scf(result)
    return f"their evenness (coarse SCF*) is {figure:.2f}, and {POOR_SCF:.2f} is enough"


def _hand(result: Reconstruction) -> list[str]:
    if result.has_reference and result.flipped:
        return ["The hand is the reverse of the reference's, as was asked."]
    if result.has_reference:
        return ["The map has the frame and the hand of the reference."]
    reversal = " It was reversed, as was asked." * result.flipped
    return [f"The hand is arbitrary: the map may be the mirror image.{reversal}"]


def _frame(result: Reconstruction) -> list[str]:
    if result.on_axes:
        return []
    return [
        f"The reference's frame is not RELION's setting of {result.symmetry}, so do not give "
        "RELION that symmetry with this map as it lies."
    ]


def _contrast(result: Reconstruction) -> list[str]:
    if not result.dark:
        return []
    words = "The particles are dark, and the map is bright."
    if result.reliable:
        words += (
            " RELION needs a reference as dark as its particles, so invert the map first, as the "
            "report's commands do."
        )
    return [words]


def _blend(result: Reconstruction) -> list[str]:
    if not result.blend:
        return []
    subject = "The one map is" if result.states is None else "The maps are still"
    return [
        f"{subject} a blend of states: about {percent(result.blend, 1)} of the particles are of "
        "another. To get a map of each, set the number of states to auto."
    ]


def _missing_directions(result: Reconstruction) -> list[str]:
    """The poses of a map that is not reliable may be wrong, and are no reason to tilt."""
    if not (result.reliable and result.tilt):
        return []
    return [
        f"Directions of view are missing: {_evenness(result)}. Tilting the stage by "
        f"{result.tilt}° would help to fill them in."
    ]
