from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.findings import findings, warnings

from .tools.results import ideal_result, make


@pytest.fixture(scope="module")
def result():
    """Four classes of 1,000 distinct particles in all, and 50 extra picks."""
    ideal = ideal_result(make(count=60, views=4))
    classes = replace(
        ideal.classes,
        sizes=np.array([650, 200, 100, 100]),
        duplicates=np.array([50, 0, 0, 0]),
        selected=np.array([True, True, False, True]),
        verdicts=np.array(["keep", "keep", "junk", "unsure"]),
        reasons=np.array(["", "", "no signal", "too few particles to judge"]),
        molecules=np.array([1, 2, 0, 1]),
        views=np.array([1, 2, 0, 1]),
    )
    particles = replace(ideal.particles, duplicate=np.arange(60) < 50)
    return replace(ideal, classes=classes, particles=particles, duplicate_distance=40.0)


def with_classes(result, **changes):
    return replace(result, classes=replace(result.classes, **changes))


def test_findings_count_distinct_particles(result):
    assert findings(result) == [
        "Verdicts: keep 2 classes (800 particles), unsure 1 class (100 particles), "
        "junk 1 class (100 particles).",
        "Unsure classes are selected; look at 4 (too few particles to judge).",
        "Found 2 molecules: molecule 1 in 2 classes (700 particles), "
        "molecule 2 in 1 class (200 particles).",
        "Duplicates: 50 picks within 40 Å of a better one, left out of the selection.",
        "The selected classes show 2 views; the commonest has 78% of their particles.",
    ]
    assert warnings(result) == []


def test_filaments_and_a_skipped_check_are_said(result):
    text = "\n".join(findings(replace(result, filaments=True, duplicate_distance=0.0)))
    assert "filaments" in text and text.count("skipped") == 1 and "Duplicates:" not in text


def test_each_warning_has_its_own_cause(result):
    (little,) = warnings(with_classes(result, selected=np.array([False, True, False, True])))
    (nothing,) = warnings(with_classes(result, selected=np.zeros(4, bool)))
    (few,) = warnings(with_classes(result, sizes=np.array([100, 20, 10, 0])))
    (diameter,) = warnings(replace(result, diameter_unsure=True))
    assert "Only 30%" in little and "No particle" in nothing
    assert "27 particles a class" in few and "ask for 1 class" in few
    assert f"{result.diameter:.0f} Å is unsure" in diameter
