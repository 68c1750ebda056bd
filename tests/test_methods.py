from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from polargmm_scipion.choice import Choice
from polargmm_scipion.io import load_result
from polargmm_scipion.methods import classification_methods, recorded_version, selection_methods

RELEASED = Path(__file__).with_name("released")
PROGRAM = "PolarGMM [Chockchowwat2022] (scipion-em-polargmm 1.2)"


@pytest.fixture(scope="module")
def result():
    """Three classes of 96 particles, of which one is a duplicate."""
    return load_result(RELEASED / "0.3" / "finished" / "result.npz")


def classified(result, **changes):
    facts = {"version": "1.2", "model": "marginal", "ctf_corrected": True, **changes}
    return classification_methods(result, input_tag="IN", classes_tag="OUT", **facts)


def selected(choice, **changes):
    facts = {"min_score": 0, "balance": 0, "duplicates": 0, **changes}
    counts = {"classes": 2, "kept": 1500, "rejected": 500}
    return selection_methods(choice, version="1.2", input_tag="IN", **counts, **facts)


def test_the_version_is_that_which_made_the_result(tmp_path):
    assert recorded_version(RELEASED / "0.1" / "finished") == "0.1.0"
    assert recorded_version(tmp_path) is None


def test_a_classification_is_described_with_its_criteria(result):
    found = result.particles
    scores = np.ones(96)
    scores[np.flatnonzero(~found.duplicate)[:5]] = 0.2
    assert classified(replace(result, particles=replace(found, scores=scores), cut=0.3)) == (
        f"With {PROGRAM}, we aligned 96 particles of IN and sorted them into 3 classes, OUT, by 8 "
        "iterations of expectation maximisation on steerable principal components, with the "
        "marginal model. The diameter was 180 Å, shifts of up to 20 Å were searched, and the "
        "alignment used detail to a band limit of 26.2 Å. The CTF of each particle was corrected. "
        "We excluded 1 duplicate pick within 36 Å of a better one. The automatic selection took "
        "the classes with a grade of at least 0.5, and of those the members with a particle score "
        "of at least 0.3. This kept 90 of 96 particles (94%) in 3 classes."
    )


def test_nothing_is_claimed_that_was_not_done(result):
    plain = replace(
        result,
        max_shift=0,
        duplicate_distance=0,
        particles=replace(result.particles, scores=None),
        diagnostics=replace(result.diagnostics, log_likelihood=np.zeros(0)),
    )
    text = classified(plain, version=None, ctf_corrected=False)
    for words in ("polargmm),", "fixed references", "no shifts", "No CTF", "not looked for"):
        assert words in text
    assert "particle score" not in text and "maximisation" not in text
    assert "but not in the alignment" in classified(result, model="polar")
    junk = replace(result, classes=replace(result.classes, selected=np.zeros(3, bool)))
    assert classified(junk).endswith("kept no particle.")


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        (Choice(), "the recommended classes"),
        (Choice(classes=[4]), "class 4"),
        (Choice(molecules=[1]), "the classes showing molecule 1"),
        (
            Choice(classes=[1, 3, 4], min_size=50),
            "those of classes 1, 3-4 with at least 50 particles",
        ),
        (
            Choice(verdicts=["keep", "unsure"], min_score=0.6, max_resolution=12),
            "the classes with the verdict keep or unsure, a grade of at least 0.6 and a resolution "
            "of 12 Å or better",
        ),
    ],
)
def test_a_selection_names_its_limits(choice, words):
    assert selected(choice) == (
        f"With {PROGRAM}, we selected {words} from IN. "
        "This kept 1,500 of 2,000 particles (75%) in 2 classes."
    )


def test_a_selection_names_what_it_did_next():
    text = selected(Choice(add=[7], drop=[1, 2]), min_score=0.3, duplicates=9, balance=0.5)
    for words in ("added class 7", "dropped classes 1-2", "at least 0.3", "9 duplicate", "of 0.5"):
        assert words in text
