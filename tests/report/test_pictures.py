"""What the page shows of a class and of the run, and how large it may grow."""

import base64
import io
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import Keys

from polargmm_scipion.engine import Particles
from polargmm_scipion.engine.results import FRC_THRESHOLD, Assignments, Classes
from polargmm_scipion.findings import DIRECTIONS, particulars, verdict, warnings
from polargmm_scipion.plots import PLOTS
from polargmm_scipion.plots.members import aligned_members
from polargmm_scipion.plots.particles import Picks, micrograph_chart
from polargmm_scipion.report import write_report

from ..cli.sets import FLAGS, process, simulated, write_set
from ..tools.results import correlation, ideal_result, make
from .runs import HOSTILE, RECOMMENDED, SCORES, known_result, rows_of, simulation, write_run


def pixels(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("L"), float)


def embedded(page, selector):
    return pixels(base64.b64decode(page.each(selector, "node.src")[0].partition(",")[2]))


def noise_result(count, box):
    """Classes of white noise, which no encoder can shrink, with eight members each."""
    rng, labels = np.random.default_rng(3), np.arange(8 * count) % count
    averages = rng.standard_normal((count, box, box), np.float32)
    scores, frc = rng.random(count), rng.random((count, box // 2 + 1))
    figures = *rng.uniform(5, 30, (3, count)), scores, scores >= 0.5
    views = np.where(scores >= 0.5, np.cumsum(scores >= 0.5), 0)
    classes = Classes(averages, np.bincount(labels), frc, *figures, views=views)
    zeros = np.zeros(len(labels))
    found = Assignments(labels, zeros, np.zeros((len(labels), 2)), zeros > 0, zeros, zeros)
    images = np.broadcast_to(averages[0], (len(labels), box, box))
    sizes = {"pixel_size": 300 / box, "average_pixel_size": 300 / box}
    result = replace(known_result(), particles=found, classes=classes, **sizes)
    return result, Particles(images, result.pixel_size)


def test_a_class_opens_large(page):
    result = known_result()
    page.open(1)
    assert page.text("#detail-title") == "Class 1"
    assert correlation(embedded(page, "#detail-large img"), result.classes.averages[0]) > 0.999
    figures = dict(zip(page.each("#detail-figures dt"), page.each("#detail-figures dd")))
    assert figures["Particles"] == str(len(rows_of([1], 0)))
    assert figures["Resolution"] == f"{result.classes.resolution[0]:.1f} Å"

    side, bar = (page.find(f"#detail-large {part}").rect["width"] for part in ("img", ".scale-bar"))
    length = float(page.text("#detail-large figcaption").split()[0])
    assert side > 400
    assert bar / side == pytest.approx(length / (32 * result.pixel_size), abs=0.003)

    assert page.each("#detail-alike p")[0].startswith("#10")  # the same average, turned
    members = np.hsplit(embedded(page, "#detail-members img"), 8)
    assert correlation(np.mean(members, axis=0), result.classes.averages[0]) > 0.4
    assert page.each("#detail", "node.scrollHeight <= node.clientHeight") == [True]
    assert page.in_sight("#particle-count") == [True]

    following = page.shown[page.shown.index(1) + 1]
    page.press(Keys.ARROW_RIGHT, Keys.SPACE, Keys.ESCAPE)
    assert page.selected == [number for number in RECOMMENDED if number != following]
    assert not page.find("#detail").is_displayed()


def test_the_frc_is_drawn_to_its_axes(page):
    page.open(3)
    _, threshold, curve, _ = page.each("#detail-frc path", "node.getAttribute('d')")
    places = dict(page.each("#detail-frc text", "[node.textContent, node.getAttribute('y') - 4]"))

    def heights(path):
        y = np.array([float(pair.split(",")[1]) for pair in path[1:].split()])
        return (y - places["0"]) / (places["1"] - places["0"])

    assert heights(threshold) == pytest.approx(FRC_THRESHOLD, abs=0.005)
    assert heights(curve) == pytest.approx(known_result().classes.frc[2, 1:], abs=0.005)


def test_pointing_at_a_layer_line_reads_its_spacing(visit, tmp_path):
    result, particles = noise_result(1, 96)
    y, x = (np.indices((96, 96)) - 48) * result.pixel_size
    result.classes.averages[0] = np.cos(2 * np.pi * x / 23) * np.exp(-((y / 40) ** 2))
    result.classes.resolution[0] = 15
    write_report(tmp_path / "report.html", result, particles)
    page = visit(tmp_path / "report.html")
    page.open(1)
    page.press("p")
    image = page.find("#detail-large img")
    shown = pixels(image.screenshot_as_png)
    line = shown[len(shown) // 2, len(shown) // 2 :]
    offset = round(np.flatnonzero(line > 0.95 * line.max()).mean())
    page.actions().move_to_element_with_offset(image, offset, 0).perform()
    assert float(page.text("#detail-large figcaption").split()[0]) == pytest.approx(23, abs=0.6)


def test_contrast_stretches_the_greys_about_the_background(page):
    image = page.find("[data-class='1'] img")
    before = pixels(image.screenshot_as_png)[25:-30]
    page.find("#contrast").send_keys(Keys.ARROW_RIGHT * 10)
    after = pixels(image.screenshot_as_png)[25:-30]
    background = np.median(embedded(page, "[data-class='1'] img"))
    assert np.median(abs(after - np.clip(2 * before - background, 0, 255))) < 4
    assert after.std() > 1.3 * before.std()


def test_findings_warnings_and_every_plot_are_there_and_stay_text(visit, tmp_path):
    told = {"repairs": np.array([f"Mended {HOSTILE}"]), "doubts": np.array([HOSTILE])}
    result = replace(known_result(), converged=False, **told)
    write_report(tmp_path / "a.html", result, simulation().particles, HOSTILE, source=HOSTILE)
    page = visit(tmp_path / "a.html")
    assert page.browser.title == page.text("h1") == HOSTILE
    assert page.text("[data-class='4'] .reason") == HOSTILE
    page.click(1)  # the verdict is on the recommendation, and says so
    assert page.each("#verdict li") == verdict(result) and "are recommended" in verdict(result)[0]
    assert page.each("#particulars li") == particulars(result)
    assert page.each("#warnings li") == warnings(result) and warnings(result)[0] == HOSTILE
    assert "selected" not in " ".join(page.each("#scroller li"))
    page.show("diagnostics")
    assert HOSTILE in page.each("#facts dd")
    assert len(page.each("#diagnostics svg")) == len(PLOTS) - 1  # the views are drawn twice
    _, views, convergence = page.each("#diagnostics .chart")[:3]
    assert DIRECTIONS in views and "had not converged after 12 iterations" in convergence
    assert "likelihood, 37.50 at the end" in convergence
    assert len(page.each("#eigenimages img")) == len(result.diagnostics.eigenimages)
    assert len(page.each("#diagnostics svg image")) == 4  # an average on each view's bar
    page.show("table")
    assert page.each("tbody td:last-child") == result.classes.reasons.tolist()
    links = page.each("[src], [href]", "node.getAttribute('src') ?? node.getAttribute('href')")
    assert all(link.startswith("data:") for link in links)


def test_a_mixture_and_a_dominant_view_stand_in_the_verdict(page):
    molecules, views = page.each("#verdict .notable")
    assert molecules.startswith("Found 2 molecules") and views.startswith("One view has")
    assert page.in_sight("#verdict .notable") == [True, True]
    colours = page.each("#verdict li", "getComputedStyle(node).color")
    assert colours.count(colours[0]) == len(colours) - 2


def test_each_molecule_has_its_own_chart_of_views(page):
    assert page.each("#views h3") == ["Molecule 1", "Molecule 2"]
    assert page.each(".view-bars", "[...node.children].map(bar => bar.title)") == [
        ["View 1: classes 1, 4, 10", "View 3: classes 5, 11"],
        ["View 2: classes 3, 8", "View 4: class 7"],
    ]
    page.show("diagnostics")
    for molecule, views, classes in ((1, ["1", "3"], [4, 1]), (2, ["2", "4"], [2, 1])):
        chart = f"[aria-label='Particles in each view of molecule {molecule}']"
        assert page.each(f"{chart} text")[:2] == views
        bars = page.each(f"{chart} path[d$=Z]", "node.getAttribute('d')")
        assert [outlines.count("Z") for outlines in bars] == classes  # the sure, and the unsure


@pytest.mark.parametrize("width", [1366, 500])
def test_no_text_is_under_twelve_pixels(visit, run, width):
    page = visit(run / "report.html", width)
    page.click(2)
    smallest = [page.smallest_text()]
    page.press("-----")
    smallest.append(page.smallest_text())
    page.open(1)
    smallest.append(page.smallest_text())
    for name in ("particles", "diagnostics", "table"):
        page.show(name)
        smallest.append(page.smallest_text())
    size, words = min(smallest)
    assert size > 11.99, words


def test_the_convergence_chart_marks_where_the_band_opened(visit, tmp_path):
    result = known_result()
    bands = np.repeat([np.nan, 30, 16, 9.5], [1, 3, 5, 3])
    result = replace(result, diagnostics=replace(result.diagnostics, band_limits=bands))
    write_report(tmp_path / "a.html", result, simulation().particles)
    page = visit(tmp_path / "a.html")
    page.show("diagnostics")
    paths = page.each("[aria-label=Convergence] path", "node.getAttribute('d')")
    dashed, line, dots = (np.array(re.findall(r"M([\d.]+)", paths[n]), float) for n in (1, -2, -1))
    assert np.searchsorted(dots, dashed).tolist() == [4, 9] and (line == dots[[0, 4, 9]]).all()
    assert "(30.0, 16.0, 9.5 Å)" in page.text("#diagnostics")


def test_particles_are_shown_from_both_sides_of_the_threshold(page):
    result, found = known_result(), known_result().particles
    page.show("particles")
    page.type("#limit-particle", "0.7")
    rows = np.array(rows_of(RECOMMENDED, 0))
    scores = np.floor(found.scores[rows].astype(float) * 100 + 1e-4) / 100
    above, below = (page.each(f"#{side} figcaption") for side in ("above", "below"))
    assert len(above) == len(below) == 12
    assert float(above[0][:4]) == scores[scores >= 0.7].min()
    assert float(below[0][:4]) == scores[scores < 0.7].max()
    assert f" {np.sum(scores < 0.7)} particles" in page.text("#particles-note")

    captions = np.array([f"{s:.2f} in #{n + 1}" for s, n in zip(scores, found.labels[rows])])
    images = aligned_members(result, simulation().particles, rows[captions == below[0]])
    assert max(correlation(embedded(page, "#below img"), image) for image in images) > 0.98

    page.await_frame()
    _, every, kept, line = page.each("#score-chart path", "node.getBBox()")
    assert (line["x"] - every["x"]) / every["width"] == pytest.approx(0.7, abs=0.002)
    tops = [
        np.log(1 + np.histogram(found.scores[these] + 1e-6, [*np.arange(100) / 100, 2])[0].max())
        for these in (rows_of(RECOMMENDED, 0.7), rows_of(range(1, 13), 0))
    ]
    assert kept["height"] / every["height"] == pytest.approx(tops[0] / tops[1], abs=0.003)


def test_a_poor_micrograph_is_named_and_a_loss_at_low_defocus_shows(visit, tmp_path):
    result, defocus = known_result(), simulation().ctf.defocus_u + simulation().ctf.defocus_v
    low = defocus < np.quantile(defocus, 0.25)
    result = replace(result, particles=replace(result.particles, scores=1.0 - low))
    names = np.where(low, "Movies/icy.mrc", np.tile(["Movies/a.mrc", "Movies/b.mrc"], 200))
    page = visit(
        write_run(tmp_path, tmp_path / "run", result, rlnMicrographName=names) / "report.html"
    )
    page.show("particles")
    note = page.each("#share-charts figcaption")[0]
    assert "(icy.mrc) keeps 0 of" in note and note.count(".mrc") == 1
    dots = page.each("#share-charts path:last-child", "node.getAttribute('d')")[-1]
    first, *others = map(float, re.findall(r",([\d.]+)h", dots))
    assert first > max(others) + 40  # pixels, downwards


def test_micrographs_are_judged_by_how_much_the_others_vary():
    result, _ = noise_result(2500, 16)
    rng, micrographs = np.random.default_rng(2), np.arange(20_000) // 500
    result.classes.selected[:] = True
    even, most = np.full(40, 0.85), np.r_[np.ones(7), np.zeros(21), np.ones(12)]
    for shares, named in ((even, ["8"]), (np.linspace(0.7, 1, 40), []), (most, ["8", "9"])):
        shares[7] = min(shares[7], 0.7)
        scores = 1.0 * (rng.random(20_000) < shares[micrographs])
        scored = replace(result, particles=replace(result.particles, scores=scores))
        note = micrograph_chart(scored, Picks(micrographs, None, None)).note
        assert re.findall(r"number (\d+)", note)[:2] == named


def test_figures_are_not_misread(visit, tmp_path):
    result, particles = noise_result(30, 16)
    result.classes.selected[:] = True
    result.classes.resolution[[1, 4]] = 300, np.inf  # the box, and none
    result.classes.averages[1] /= 20
    found = replace(result.particles, scores=np.sign(np.arange(240.0)))
    classes = replace(result.classes, views=None)
    write_report(tmp_path / "a.html", replace(result, particles=found, classes=classes), particles)
    page = visit(tmp_path / "a.html")
    grade = int(100 * result.classes.scores[1]) / 100
    assert page.text("#particle-total") == "particles (99.6%)"
    assert page.each("[data-class='2'] p")[:2] == ["#28 particles", f"–grade {grade:.2f}"]
    faint, usual = (embedded(page, f"[data-class='{n}'] img").std() for n in (2, 3))
    assert faint < usual / 10
    page.show("table")
    views = page.each("tbody td:nth-last-child(4)")
    assert views[4] == "–" != views[3]  # a class without signal is no view


def test_the_table_sorts_by_value(page):
    page.show("table")
    resolution = np.ceil(10 * known_result().classes.resolution)
    for sign in (1, -1):
        page.browser.find_element("xpath", "//th/button[.='Resolution']").click()
        order = np.array(page.each("tbody td:first-child"), int) - 1
        assert resolution[order].tolist() == sorted(
            resolution, key=lambda r: (np.isinf(r), sign * r)
        )


def test_the_table_keeps_its_order_when_the_choice_changes(page):
    page.click(1)
    page.show("table")
    heading = page.browser.find_element("xpath", "//th/button[.='Grade']")
    heading.click()
    heading.click()
    order = [str(number) for number in np.argsort(-SCORES) + 1]
    before = page.each("tbody tr")
    page.press("z", holding=Keys.CONTROL)
    assert page.each("tbody tr") != before and page.each("tbody td:first-child") == order
    page.show("classes")
    page.click(3)
    page.show("table")
    assert page.each("tbody td:first-child") == order
    assert page.each("[aria-sort=descending]") == ["Grade"]


@pytest.mark.parametrize("count, views", [(1, 1), (5, 9)])
def test_the_least_results_still_make_a_page(visit, count, views, tmp_path):
    few = make(16, count=count, views=views)
    result = ideal_result(few, iterations=0)
    result.classes.resolution[:] = np.inf
    result.classes.frc[:] = result.diagnostics.coefficients[:] = 0
    result.diagnostics.eigenvalues[:] = 1
    write_report(tmp_path / "report.html", result, few.particles, "bad \udcff name", None)
    page = visit(tmp_path / "report.html")
    page.find("#all").click()
    assert page.selected == (np.flatnonzero(result.classes.sizes) + 1).tolist()
    page.open(int(result.classes.sizes.argmin()) + 1)
    page.show("table")
    page.show("diagnostics")
    words = " ".join(page.each("main, #detail, footer"))
    assert "no iterations" in words and "no particle scores" in words
    assert "--min-particle-score" not in words
    assert not any(word in words for word in ("NaN", "Infinity", "null", "undefined"))


@pytest.mark.parametrize("count, box, megabytes", [(200, 192, 10), (900, 16, 10)])
def test_many_classes(visit, count, box, megabytes, tmp_path):
    result, particles = noise_result(count, box)
    write_report(tmp_path / "report.html", result, particles)
    assert os.path.getsize(tmp_path / "report.html") < megabytes * 1e6
    page = visit(tmp_path / "report.html")
    order = page.shown
    assert len(order) == count
    page.click(order[10])
    page.shift_click(order[-1])
    assert page.selected == sorted(order[:10]) and page.particles == 80
    page.open(order[-1])
    assert len(page.each("#detail-alike img")) == 8


def test_a_job_does_not_load_matplotlib(tmp_path):
    prelude = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    star = write_set(tmp_path, simulated())
    job = process("classify", star, "--out", tmp_path / "out", *FLAGS, prelude=prelude)
    assert job.returncode == 0
    assert {"polargmm_scipion.report", "matplotlib"} & set(job.stderr.split()) == {
        "polargmm_scipion.report"
    }
