"""Clicks, keys and thresholds."""

from dataclasses import replace

import numpy as np
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from polargmm_scipion.choice import Choice, Figures
from polargmm_scipion.report import write_report

from .page import in_both
from .runs import RECOMMENDED, SCORES, known_result, rows_of, simulation

SIZES = known_result().classes.distinct_sizes


def test_it_opens_with_the_recommendation_by_molecule(page):
    assert page.selected == RECOMMENDED
    assert page.particles == len(rows_of(RECOMMENDED))
    assert page.each(".group h2") == ["Molecule 1", "Molecule 2", "Junk"]
    groups = page.each(".tiles", "[...node.children].map(tile => +tile.dataset.class)")
    assert list(map(set, groups)) == [{1, 4, 5, 10, 11}, {3, 7, 8}, {2, 6, 9, 12}]
    assert page.text("[data-class='2'] .reason") == "no signal"


def test_state_shows_without_colour(page):
    def sign(number, part):
        content = "node.checkVisibility() ? getComputedStyle(node, '::before').content : 'none'"
        return page.each(f"[data-class='{number}'] .{part}", content)[0]

    page.tile(2)
    assert [sign(2, "tick"), sign(2, "badge")] == ["none", '"✕"']
    page.tile(4)
    assert [sign(4, "tick"), sign(4, "badge"), sign(1, "badge")] == ['"✓"', '"?"', "none"]


def test_unsure_classes_are_a_key_or_a_click_away(page):
    page.press("u", Keys.SPACE)
    assert 4 not in page.selected
    page.press("u", Keys.SPACE)
    assert page.selected == [1, 3, 5, 8, 10, 11]
    page.find("[data-filter=unsure]").click()
    assert page.shown == [4, 7]
    page.find("#invert").click()  # only those shown
    page.find("[data-filter=all]").click()
    assert page.selected == RECOMMENDED


@in_both
def test_shift_click_spans_the_order_shown(page):
    Select(page.find("#group")).select_by_visible_text("none")
    Select(page.find("#sort")).select_by_visible_text("grade")
    order = (np.argsort(-SCORES) + 1).tolist()
    assert page.shown == order
    page.find("#none").click()
    assert page.text("#command").startswith("#") and not page.find("[data-copy]").is_enabled()
    page.click(order[6])
    page.shift_click(order[2])
    assert page.selected == sorted(order[2:7])
    page.click(order[3])
    page.shift_click(order[5])
    assert page.selected == sorted([order[2], order[6]])


@in_both
def test_the_keyboard_alone_chooses(page):
    order = page.shown
    page.press("a", holding=Keys.CONTROL)
    assert len(page.selected) == 12
    page.press(Keys.ARROW_RIGHT, Keys.ARROW_RIGHT, Keys.SPACE)
    page.press(Keys.ARROW_RIGHT, Keys.ARROW_RIGHT, holding=Keys.SHIFT)
    assert page.selected == sorted(order[:1] + order[4:])
    page.press(Keys.ARROW_DOWN, Keys.SPACE, Keys.END, Keys.SPACE)  # the next row has only three
    assert page.selected == sorted(order[:1] + order[4:7] + order[8:11])
    page.press("zz", holding=Keys.CONTROL)
    page.press("z", holding=Keys.CONTROL + Keys.SHIFT)
    assert page.selected == sorted(order[:1] + order[4:7] + order[8:])


def test_thresholds_choose_as_the_command_line_does(page):
    classes = known_result().classes
    size, resolution = int(np.median(SIZES)) - 5, round(np.median(classes.resolution)) + 3
    page.find("#all").click()
    page.type("#limit-score", "0,15")
    page.type("#limit-size", str(size))
    page.type("#limit-resolution", str(resolution))
    figures = Figures(np.arange(1, 13), SIZES, SCORES, classes.resolution)
    wanted = Choice(min_score=0.15, min_size=size, max_resolution=resolution).apply(figures)
    assert page.selected == figures.ids[wanted].tolist() != RECOMMENDED

    page.type("#limit-score", "97")
    assert page.selected == figures.ids[wanted].tolist()
    assert "from 0 to 1" in page.text("#limits-note")


def test_a_threshold_tests_the_figure_on_the_tile_as_select_does(visit, tmp_path):
    result = known_result()
    scores = np.array([0.9751, 0.98, 0.9799, 0.9849, 0.57, 0.29] * 2)
    resolution = np.array([12.26, 12.3, 12.34, 12.39, 12.4, 12.44] * 2)
    result = replace(result, classes=replace(result.classes, scores=scores, resolution=resolution))
    write_report(tmp_path / "a.html", result, simulation().particles)
    page = visit(tmp_path / "a.html")
    page.find("#all").click()
    lines = dict(page.each("[data-class]", "[+node.dataset.class, node.children[5].textContent]"))
    written = np.array([lines[n].split(" Ågrade ") for n in sorted(lines)], float).T
    for field, option, limit, on_tiles in (
        ("score", "min_score", 0.98, written[1] >= 0.98),
        ("score", "min_score", 0.57, written[1] >= 0.57),
        ("resolution", "max_resolution", 12.3, written[0] <= 12.3),
    ):
        page.type(f"#limit-{field}", str(limit))
        in_shell = Choice(**{option: limit}).apply(Figures.of(result))
        assert page.selected == (np.flatnonzero(on_tiles) + 1).tolist()
        assert (on_tiles == in_shell).all() and not on_tiles.all()
        page.type(f"#limit-{field}", "")


def test_thresholds_only_drop_classes_and_never_a_clicked_one(page):
    page.find("#none").click()
    page.type("#limit-size", "1")
    assert page.selected == []
    page.find("[aria-label='Select all of Molecule 2']").click()
    page.type("#limit-score", "0.7")
    assert page.selected == [3, 8] and "hold back class 7" in page.text("#limits-note")
    page.type("#limit-score", "0.1")
    assert page.selected == [3, 7, 8]

    page.click(2)
    page.type("#limit-score", "0.85")
    page.find("#invert").click()
    assert page.selected == [1, *range(4, 13)]
    page.find("#invert").click()
    page.type("#limit-score", "0.99")
    assert page.selected == [2, 3]


def test_a_pin_shows_and_goes_by_a_key_or_in_the_open_class(page):
    page.click(6, 2)
    page.type("#limit-score", "0.5")
    assert page.in_sight("[data-class='2'] .tag") == [True]
    assert page.text("#pins-note") == "They spare the pinned classes 2, 6."
    page.tile(2).send_keys("r")
    assert page.selected == sorted([6, *RECOMMENDED])
    page.open(6)
    page.find("#detail-unpin").click()
    assert page.selected == RECOMMENDED and page.text("#detail-toggle") == "Held back"
    assert not page.find("#detail-unpin").is_displayed() and not page.find("#unpin").is_displayed()


def test_a_group_says_what_the_thresholds_hold_back(page):
    page.type("#limit-score", "0.5")
    assert page.each(".group .note b") == []
    page.find("[aria-label='Select all of Junk']").click()
    assert page.text(".group .note b") == "The thresholds hold back classes 2, 6, 9, 12."
    assert page.text("#limits-note") == "They hold back classes 2, 6, 9, 12."
    page.type("#limit-score", "0.2")
    assert page.text(".group .note b") == "The thresholds hold back classes 6, 12."
    assert page.selected == sorted([2, 9, *RECOMMENDED])


@in_both
def test_space_acts_on_the_class_that_a_click_led_to(page):
    page.open(1)
    page.find("#detail-alike button").click()
    page.press(Keys.SPACE)
    assert page.find("#detail").is_displayed() and page.text("#detail-title") == "Class 10"
    assert set(RECOMMENDED) - set(page.selected) == {10}
    following = page.shown[page.shown.index(10) + 1]
    page.find("#detail-next").click()
    page.press(Keys.SPACE)
    assert set(RECOMMENDED) - set(page.selected) == {10, following}


@in_both
def test_the_keys_scroll_a_long_open_class(visit, run):
    page = visit(run / "report.html", 683)
    page.open(1)
    assert page.in_sight("#detail-alike") == [False]
    page.press(Keys.ARROW_DOWN)
    page.wait(lambda: page.each("#detail", "node.scrollTop") > [0])
    page.press(Keys.END)
    page.wait(lambda: page.in_sight("#detail-alike") == [True])
    assert page.text("#detail-title") == "Class 1"


@in_both
def test_keys_in_an_open_class_change_that_class_alone(page):
    order = page.shown
    page.open(order[-3])
    page.find("#detail-next").send_keys(Keys.SPACE)
    page.press(Keys.SPACE, Keys.SPACE)  # the last finds no next class
    page.press("a", holding=Keys.CONTROL)
    assert page.text("#detail-title") == f"Class {order[-1]}" and page.selected == RECOMMENDED
    page.press(Keys.ARROW_LEFT, Keys.SPACE)
    assert page.selected == sorted([order[-2], *RECOMMENDED])


@in_both
def test_undoing_in_a_field_leaves_it_true_to_the_selection(page):
    field = page.find("#limit-score")
    field.send_keys("0.9", Keys.ENTER, "5")
    for text, selected in (("0.9", [1, 3, 5, 10, 11]), ("", RECOMMENDED)):
        page.press("z", holding=Keys.CONTROL)
        assert (field.get_property("value"), page.selected) == (text, selected)


@in_both
def test_two_tabs_share_one_choice_and_redo_no_stale_one(page, visit, run):
    browser, first = page.browser, page.browser.current_window_handle
    page.click(2)
    page.find("#undo").click()
    assert page.find("#redo").is_enabled()
    browser.switch_to.new_window("tab")
    visit(run / "report.html").click(1)
    browser.close()
    browser.switch_to.window(first)
    page.wait(lambda: page.in_sight("#foreign") == [True])
    assert not page.find("#redo").is_enabled()
    page.click(3)
    browser.refresh()
    assert page.selected == RECOMMENDED[2:] and page.in_sight("#foreign") == [False]


@in_both
def test_half_a_laptops_width_keeps_what_matters_in_sight(visit, run, tmp_path):
    result = known_result()
    one_molecule = replace(result.classes, molecules=np.sign(result.classes.molecules))
    write_report(tmp_path / "a.html", replace(result, classes=one_molecule), simulation().particles)
    page = visit(tmp_path / "a.html", 683)
    assert page.in_sight("#verdict") == [True] and page.in_sight("[data-class] img")[0]

    page = visit(run / "report.html", 683)  # a mixture's verdict is longer
    assert page.in_sight("#verdict") == [True] and page.in_sight("[data-class] .tick")[0]
    page.press(Keys.ARROW_DOWN, Keys.ARROW_DOWN, Keys.ARROW_DOWN)
    assert page.in_sight(".tile:focus") == [True]
    page.press(Keys.ENTER)
    assert page.in_sight("#detail-large img, #detail-toggle, #command") == [True] * 3
    page.press(Keys.ESCAPE)
    page.find("#unfold").click()
    page.type("#limit-score", "0.9")
    assert page.selected == [1, 3, 5, 10, 11]
    assert page.each("html, #scroller", "node.scrollWidth <= node.clientWidth") == [True] * 2


def test_a_drag_spares_clicked_classes_and_is_undone_at_once(page):
    page.click(2)
    slider = page.find(".limit [type=range]")
    drag = page.actions().click_and_hold(slider).move_by_offset(30, 0).move_by_offset(38, 0)
    drag.release().perform()
    assert 0.8 < float(page.find("#limit-score").get_property("value")) < 0.9
    assert page.selected == [1, 2, 3, 5, 10, 11]
    assert page.text("#lost-views") == "1 view is left out (class 7)."
    assert page.in_sight("#lost-views") == [True]
    page.find("#undo").click()
    assert page.selected == sorted([2, *RECOMMENDED])
    page.find("#reset").click()
    assert page.selected == RECOMMENDED
    page.find("#undo").click()
    assert 2 in page.selected


@in_both
@pytest.mark.parametrize("storage", [True, False])
def test_the_choice_and_the_look_survive_a_reload(page, storage):
    if not storage:
        page.browser.execute_script("Storage.prototype.setItem = () => { throw Error('full') }")
    width = page.tile(1).size["width"]
    page.click(1, 2)
    page.press("+++")
    page.browser.refresh()
    assert page.selected == [2, *RECOMMENDED[1:]]
    assert page.tile(1).size["width"] > width + 30
