"""What the log, Scipion's summary and the page say of a map."""

import numpy as np
import pytest

from polargmm_scipion.engine.models.maps.records import Symmetries
from polargmm_scipion.report.map_sentences import map_methods, nats, next_steps
from polargmm_scipion.report.reconstruction import map_findings, map_warnings

from ..tools import maps

COMMANDS = [("Refine:", "relion_refine")]


def said(result):
    return " ".join(map_findings(result) + map_warnings(result))


def test_a_result_of_the_last_release_is_told_in_full():
    assert map_findings(maps.released()) == [
        "The map is reliable: it passes every test.",
        "Its resolution is 19.2 Å.",
        "No symmetry was imposed (C1).",
        "75% of the picks match the map, not counting duplicate or rejected ones.",
        "The directions of view suffice: their evenness (coarse SCF*) is 0.98, and 0.70 is enough.",
        "The hand is arbitrary: the map may be the mirror image.",
    ]
    assert map_warnings(maps.released()) == []


def test_only_a_reliable_map_is_a_reason_to_tilt():
    assert "Tilting the stage by 30°" in said(maps.doubted(reliable=True))
    assert "suffice" not in said(maps.doubted(reliable=True))
    assert "SCF*" not in said(maps.doubted()) + said(maps.doubted(tilt=0))


def test_the_advice_on_directions_quotes_the_figure_that_it_goes_by():
    assert "suffice: their evenness (coarse SCF*) is 0.93" in said(maps.reliable())
    assert "is 0.69, and 0.70 is enough" in said(maps.doubted(reliable=True))


def test_a_doubted_map_gets_a_remedy_and_no_command():
    verdict, remedy, *_ = map_findings(maps.doubted())
    assert (verdict, remedy) == ("No reliable map: starts disagree.", "Try --symmetry auto.")
    assert next_steps(maps.doubted(), COMMANDS) == [(remedy, "")]
    assert "Check the symmetry." in said(maps.doubted(remedy="", symmetry="C4"))


def test_an_fsc_that_never_falls_gives_only_a_bound():
    high = np.full(12, 0.99)  # it has fewer shells than the map
    bound = "19.2 Å or better: the FSC is still 0.99"
    assert f"{bound} where refinement stopped." in said(maps.released(fsc=high))
    assert f"{bound} at the images' Nyquist" in said(maps.reliable(fsc=high, at_nyquist=True))
    assert "or better" not in said(maps.reliable(fsc=high))


def test_a_chosen_symmetry_comes_with_its_runners_up():
    words = said(maps.two_states())
    assert "The symmetry D2 was chosen" in words
    assert "D2 leads C2 by 0.70, C1 by 2.2 and D4 by 15.9 nats a particle." in words
    assert "The symmetry D2 was given." in said(maps.reliable(symmetry="D2"))


def test_the_methods_say_that_the_symmetry_was_chosen():
    words = map_methods(maps.two_states(), "the classes", "")
    assert "symmetry D2 from 120 particles of the classes, with no reference" in words
    assert "The symmetry was chosen" in words
    assert "2 states of 75% (D2) and 25% (C1)" in words
    assert "chosen" not in map_methods(maps.reliable(), "the classes", "")


def test_a_subgroup_that_is_slightly_ahead_does_about_as_well():
    words = said(maps.reliable(symmetry="D2", symmetries=maps.CLOSE))
    assert "D2 does about as well as C2, and leads C1 by 2.2 nats a particle." in words
    assert "the larger group is favoured" in words
    assert [nats(value) for value in (-0.25, -0.0001)] == ["−0.25", "0.000"]


def test_a_given_symmetry_may_be_behind():
    tried = Symmetries(np.array(["C1", "D4"]), np.array([0, 1.5]), np.array([0, 0.1]))
    words = said(maps.doubted(symmetry="D4", symmetries=tried))
    assert "C1, which the map does not have, leads D4 by 1.5" in words


def test_states_have_their_shares_of_the_selected_particles():
    words = said(maps.two_states())
    assert "State 1 has 75% of the particles, symmetry D2 and resolution 19.2 Å." in words
    assert "State 2 has 25% of the particles, symmetry C1 and resolution 27.4 Å." in words
    assert "do not support" not in words
    assert "do not support 2 states" in said(maps.two_states(supported=False))


def test_a_blend_and_a_likely_symmetry_come_before_refinement():
    result = maps.reliable(blend=0.3, likely_symmetry="D2")
    assert "blend of states" in map_findings(result)[0]
    assert "about 30% of the particles are of another" in map_warnings(result)[0]
    assert "The symmetry D2 is likely" in said(result)
    assert "--" not in said(result)  # Scipion's summary has these words too
    commands = [step.command for step in next_steps(result, COMMANDS)]
    assert commands == ["--symmetry D2", "--states auto", "relion_refine", "--flip-hand"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flipped": True}, "mirror image. It was reversed"),
        ({"has_reference": True}, "the frame and the hand of the reference"),
        ({"has_reference": True, "flipped": True}, "the reverse of the reference's"),
        ({"on_axes": False, "symmetry": "D2"}, "not RELION's setting of D2"),
        ({"dark": True}, "The particles are dark, and the map is bright."),
    ],
)
def test_the_hand_the_frame_and_the_contrast_are_told(changes, words):
    result = maps.reliable(**changes)
    assert words in said(result)
    assert words not in said(maps.reliable())
    assert ("arbitrary" in said(result)) != result.has_reference
