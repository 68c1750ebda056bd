from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.choice import Choice, Figures, parse_ids, spell_ids

from .io.files import assert_refused

FIGURES = Figures(
    ids=np.array([1, 2, 3, 5, 8]),
    sizes=np.array([500, 300, 40, 10, 0]),
    scores=np.array([0.9, 0.6, 0.2, 0.55, 0.7]),
    resolution=np.array([8, 14, np.inf, 20, np.inf]),
    selected=np.array([True, True, False, True, True]),
    verdicts=np.array(["keep", "keep", "junk", "unsure", "unsure"]),
    molecules=np.array([1, 2, 0, 1, 1]),
)


@pytest.mark.parametrize(
    "limits, ids",
    [
        ({}, [1, 2, 5]),
        ({"classes": [3, 1, 8]}, [1, 3]),
        ({"min_score": 0.6}, [1, 2]),
        ({"min_score": 0}, [1, 2, 3, 5]),
        ({"max_resolution": 14}, [1, 2]),
        ({"min_size": 40}, [1, 2, 3]),
        ({"verdicts": ["junk", "unsure"]}, [3, 5]),
        ({"molecules": [1]}, [1, 5]),
        ({"molecules": [1], "min_size": 20}, [1]),
        ({"add": [3], "drop": [1]}, [2, 3, 5]),
        ({"min_score": 0.8, "add": [5]}, [1, 5]),
    ],
)
def test_limits_and_amendments(limits, ids):
    assert FIGURES.ids[Choice(**limits).apply(FIGURES)].tolist() == ids


@pytest.mark.parametrize(
    "limits, phrase",
    [
        ({"classes": [4]}, "no class 4; choose from 1-3,5,8"),
        ({"drop": [9]}, "no class 9"),
        ({"molecules": [3]}, "no molecule 3"),
        ({"verdicts": ["good"]}, "'good' is no verdict"),
        ({"add": [3], "drop": [3]}, "class 3 is both"),
        ({"min_size": 501}, "no class would be kept"),
    ],
)
def test_impossible_choices(limits, phrase):
    assert_refused(lambda: Choice(**limits).apply(FIGURES), phrase)


def test_classes_of_another_program_need_a_limit_that_they_have():
    theirs = replace(FIGURES, scores=None, selected=None)
    assert Choice(min_size=300).apply(theirs).sum() == 2
    assert_refused(lambda: Choice().apply(theirs), "recommendation")
    assert_refused(lambda: Choice(min_score=0.5).apply(theirs), "no grade")


def test_lists_of_ids():
    assert parse_ids(" 1, 3 - 5  9,") == [1, 3, 4, 5, 9]
    for text in ("4-3", "1.5", "-2", "a", "1-2-3", "1-999999999999"):
        assert_refused(lambda text=text: parse_ids(text), text)
    for draw in np.random.default_rng(0).random((50, 30)):
        ids = np.flatnonzero(draw < 0.6).tolist()
        assert parse_ids(spell_ids(ids)) == ids
