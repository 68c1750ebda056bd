import re
from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.engine.results import Assignments, Forecast
from polargmm_scipion.findings import (
    DIRECTIONS,
    ONE_VIEW,
    findings,
    listed,
    percent,
    specimen,
    verdict,
    warnings,
)

from .tools.results import ideal_result, make

FORECAST = Forecast(0.04, 0.06, (0.02, 0.07), (0.04, 0.11))


@pytest.fixture(scope="module")
def result():
    """Four classes of 1,000 distinct particles in all, and 50 extra picks."""
    ideal, sizes = ideal_result(make(count=60, views=4)), np.array([650, 200, 100, 100])
    classes = replace(
        ideal.classes,
        sizes=sizes,
        duplicates=np.array([50, 0, 0, 0]),
        selected=np.array([True, True, False, True]),
        verdicts=np.array(["keep", "keep", "junk", "unsure"]),
        reasons=np.array(["", "", "no signal", "too few particles to judge"]),
        molecules=np.array([1, 2, 0, 1]),
        views=np.array([1, 2, 0, 3]),
    )
    found = Assignments(np.arange(4).repeat(sizes), *np.zeros((5, 1050)), np.arange(1050) < 50)
    return replace(ideal, classes=classes, particles=found, duplicate_distance=40.0, converged=True)


def with_classes(result, **changes):
    return replace(result, classes=replace(result.classes, **changes))


def test_findings_open_with_the_verdict_and_count_distinct_particles(result):
    assert findings(result) == [
        "900 of 1,050 particles (86%) are recommended, in 3 of 4 classes.",
        "Left out: 100 in junk classes, 50 picked twice.",
        "Found 2 molecules, which the recommendation mixes: molecule 1 in 2 classes "
        "(700 particles), molecule 2 in 1 class (200 particles).",
        "One view has 86% of the particles of molecule 1 and 100% of the particles of "
        f"molecule 2. {ONE_VIEW}",
        "The fit converged after 12 iterations, at a band limit of 12.0 Å.",
        "Look at the unsure class, which holds 11% of the recommended: "
        "4 (too few particles to judge).",
        "Verdicts: keep 2 classes (800 particles), unsure 1 class (100 particles), "
        "junk 1 class (100 particles).",
        "Duplicates: 50 picks within 40 Å of a better one, always left out.",
        "The recommended classes of molecule 1 that have signal show 2 views, and the commonest "
        "has 86% of their particles. The recommended classes of molecule 2 that have signal all "
        f"look alike. {DIRECTIONS}",
    ]
    assert warnings(result) == []


def test_a_view_is_dominant_if_it_outweighs_the_others_together(result):
    pure = with_classes(result, molecules=np.array([1, 1, 0, 1]))
    assert specimen(pure) == [f"One view has 67% of the particles. {ONE_VIEW}"]
    assert specimen(with_classes(pure, sizes=np.array([350, 200, 100, 100]))) == []
    assert specimen(replace(pure, filaments=True)) == []


def test_every_particle_that_is_left_out_is_counted_once(result):
    labels, scores = result.particles.labels.copy(), np.ones(1050)
    labels[-3:], scores[40:60], scores[850:950] = -1, 0.49, 0
    found = replace(result.particles, labels=labels, scores=scores)
    kept, others = verdict(replace(result, particles=found))[:2]
    assert kept.startswith("887 of 1,050") and others == (
        "Left out: 100 in junk classes, 10 with a low particle score, 50 picked twice, 3 unusable."
    )


def test_the_forecast_follows_the_recommendation_and_the_cut_is_named(result):
    found = replace(result.particles, scores=np.full(1050, 0.3))
    lines = findings(replace(result, particles=found, cut=0.3, forecast=FORECAST))
    assert lines[:2] == [
        "900 of 1,050 particles (86%) are recommended, in 3 of 4 classes.",
        "About 4% of the particles are lost (2% to 7%), "
        "and about 6% of the selection is junk (4% to 11%).",
    ]
    assert "Cut: members of the recommended classes need a particle score of 0.3." in lines


def test_a_small_share_is_no_warning_if_little_is_lost(result):
    dirty = with_classes(replace(result, forecast=FORECAST), selected=np.arange(4) == 1)
    assert warnings(dirty) == []
    (little,) = warnings(replace(dirty, forecast=replace(FORECAST, lost_range=(0.02, 0.2))))
    (nothing,) = warnings(with_classes(dirty, selected=np.zeros(4, bool)))
    assert "Only 20%" in little and "No particle" in nothing


def test_repairs_are_in_the_verdict_and_doubts_are_the_first_warnings(result):
    told = replace(result, repairs=np.array(["Mended."]), doubts=np.array(["Doubted."]))
    assert verdict(told)[-1] == "Mended."
    doubt, unconverged = warnings(replace(told, converged=False))
    assert doubt == "Doubted." and "not converged after 12 iterations" in unconverged
    assert "converged" not in " ".join(verdict(replace(result, converged=False)))


def test_only_recommended_classes_can_show_that_particles_are_dark(result):
    dark = with_classes(result, averages=-result.classes.averages)
    assert "RELION needs them bright" in warnings(dark)[-1]
    assert "dark" not in " ".join(warnings(with_classes(dark, selected=np.zeros(4, bool))))


def test_no_sentence_sends_a_user_of_scipion_to_the_shell(result):
    dark = with_classes(result, averages=-result.classes.averages)
    troubled = replace(dark, converged=False, diameter_unsure=True)
    text = " ".join(findings(troubled) + warnings(troubled))
    assert "initial volume" in text and "are dark" in text
    assert not re.search(r"--\w|polargmm \w|relion_", text)


def test_numbers_are_not_misread():
    shares = [percent(part, 5426) for part in (0, 1, 2713, 5400, 5425, 5426)]
    assert shares == ["0%", "0.1%", "50%", "99.5%", "99.9%", "100%"]
    assert listed([4, 11, 12]) == "4, 11-12"


def test_filaments_and_a_skipped_check_are_said(result):
    text = "\n".join(findings(replace(result, filaments=True, duplicate_distance=0.0)))
    assert "filaments" in text and text.count("skipped") == 1 and "Duplicates:" not in text


def test_each_warning_has_its_own_cause(result):
    (little,) = warnings(with_classes(result, selected=np.array([False, True, False, True])))
    (nothing,) = warnings(with_classes(result, selected=np.zeros(4, bool)))
    (few,) = warnings(with_classes(result, sizes=np.array([100, 20, 10, 0])))
    (diameter,) = warnings(replace(result, diameter_unsure=True))
    assert "Only 30%" in little and "No particle" in nothing
    assert "only 27 particles" in few and "ask for 1 class" in few
    assert f"{result.diameter:.0f} Å is unsure" in diameter
