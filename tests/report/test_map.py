"""The page of a 3D map, in a real browser."""

import base64
import io
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.pointer_input import PointerInput

from polargmm_scipion.engine import Particles
from polargmm_scipion.engine.models.maps.records import MapTests
from polargmm_scipion.plots.sections import FIELD
from polargmm_scipion.report.reconstruction import write_map_report

from ..tools import maps
from .page import in_both
from .runs import HOSTILE

COMMAND = "relion_refine --i 'my  maps/selected.star' --ref " + "/a_long_folder" * 9
FILES = [("map.mrc", "The filtered map"), ("selected.star", "The particles that match it")]
AFTER_A_FRAME = """
const picture = () => document.getElementById("surface").toDataURL();
return new Promise((done) => requestAnimationFrame(() => done(picture())));
"""


@pytest.fixture
def show(visit, tmp_path):
    """Write the page of a result, and open it."""

    def show(result, width=1366, name="map1", commands=(("Refine:", COMMAND),), files=FILES):
        particles = Particles(np.zeros((maps.PICKS, 16, 16), np.float32), maps.VOXEL_SIZE)
        source = SimpleNamespace(particles=particles, table={})
        path = tmp_path / "report.html"
        write_map_report(path, result, source, tmp_path / name, commands, files)
        return visit(path, width)

    return show


def surface(page):
    """Return the canvas's red, green and blue."""
    _, encoded = page.browser.execute_script(AFTER_A_FRAME).split(",")
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    return np.asarray(picture, int).transpose(2, 0, 1)


def covered(page):
    return surface(page).min(axis=0) < 255


def places(mask):
    """Return the marked pixels' distances from the middle in Å, rightwards and upwards."""
    rows, columns = np.nonzero(mask)
    pixels = np.column_stack([columns - len(mask) / 2, len(mask) / 2 - rows])
    return pixels * FIELD * maps.DIAMETER / len(mask)


def axis_tips(page):
    """Return where the labels x, y and z lie, rightwards and upwards, as parts of unit vectors."""
    surface(page)
    tips = np.array(page.each("#axes text", "[+node.getAttribute('x'), -node.getAttribute('y')]"))
    return tips / np.linalg.norm(tips[:, 0])


def click(page, label):
    page.browser.find_element("xpath", f"//button[.='{label}']").click()


def test_a_real_run_has_its_verdict_its_pictures_and_a_surface(visit, mapped):
    page = visit(mapped / "map/report.html")
    assert page.text("#verdict h2") == "The map is reliable"
    widths = page.each("img", "node.naturalWidth")
    assert len(widths) >= 11 + 2 * 10
    assert min(widths) > 0
    assert 0.05 < covered(page).mean() < 0.6
    assert page.each("#next details", "node.open") == [True, False]
    assert page.each("#next summary")[0] == "To refine the map in RELION:"
    assert "relion_refine_mpi" in page.text("#next details[open] code")
    assert set(page.each("#files dt")) == {path.name for path in (mapped / "map").iterdir()}


def test_the_first_screen_says_whether_to_believe_the_map_why_and_what_to_do(show):
    page = show(maps.reliable(blend=0.3, likely_symmetry="D2"))
    assert "a blend of states" in page.text("#verdict h2")
    assert page.each("#tests li") == ["✓The classes are clear.", "✓Starts agree."]
    assert page.each("#next code") == ["--symmetry D2", "--states auto", COMMAND, "--flip-hand"]
    assert all(page.in_sight("#verdict, #cautions, #next"))
    assert "The directions of view suffice" in page.text("#findings")
    assert list(zip(page.each("#files dt"), page.each("#files dd"))) == FILES


def test_a_doubted_map_shows_the_failed_test_and_the_remedy_and_advises_no_tilt(show):
    page = show(maps.doubted())
    assert page.text("#verdict h2") == "No reliable map"
    assert page.each("#tests span", "node.ariaLabel") == ["passed", "failed"]
    assert page.each("#next li") == ["Try --symmetry auto."]
    assert "tilt" not in page.find("body").text.lower()


def test_a_result_without_tests_or_figures_on_its_classes_has_a_page(show):
    page = show(maps.released(), commands=(), files=())
    assert page.each("#tests li") == ["✓It passes every test."]
    assert page.each("#used figcaption") == ["Class 2", "Class 5", "Class 9"]
    assert not any(page.each("#unused, #differences, #shown", "node.checkVisibility()"))


def test_a_command_is_copied_as_it_is(show):
    page = show(maps.reliable())
    click(page, "Copy")
    page.wait(lambda: "Copied" in page.each("#next button"))
    page.browser.execute_script("document.body.prepend(document.createElement('textarea'))")
    page.find("textarea").send_keys(Keys.CONTROL, "v")
    assert page.each("textarea", "node.value") == [COMMAND]


def test_text_stays_text(show):
    tests = MapTests(np.array([True]), np.array([HOSTILE]))
    result = maps.reliable(tests=tests, doubts=np.array([HOSTILE]), repairs=np.array([HOSTILE]))
    pairs = [(HOSTILE, HOSTILE)]
    page = show(result, name=HOSTILE, commands=pairs, files=pairs)
    assert page.each("img[src=x]") == []
    for part in ("#tests", "#cautions", "#findings", "#next", "#files code", "#files dd"):
        assert HOSTILE in page.text(part)
    assert page.each("#next code")[0] == HOSTILE


@in_both
def test_the_surface_has_the_hand_of_the_map_and_the_size_that_its_bar_says(show):
    page = show(maps.reliable())
    click(page, "Along z")
    outline = places(covered(page))
    margin = -outline[:, 0].min()  # by which the surface lies outside the blobs' centres
    assert 10 < margin < 2 * maps.WIDTH
    assert outline.max(axis=0) - margin == pytest.approx([70, 35], abs=3)
    assert axis_tips(page) == pytest.approx(np.eye(3, 2))
    canvas, bar = page.each("#surface, #scale-bar", "node.getBoundingClientRect().width")
    assert page.text("#scale-bar") == "50 Å"
    assert bar / canvas * FIELD * maps.DIAMETER == pytest.approx(50, abs=0.5)


def test_what_is_nearer_hides_what_lies_behind(show):
    """Seen along y, a blob at negative y stands before a wall, and one at positive y behind it."""
    wall = maps.blobs(*[(x, 0, z) for x in (-25, 0, 25) for z in (-25, 0, 25)]).clip(0, 1)
    roughness = []
    for y in (-70, 70):
        page = show(maps.reliable(volume=wall + maps.blobs((0, y, 0))))
        click(page, "Along y")
        roughness.append(surface(page)[0, 250:350, 250:350].std())
    assert roughness[0] > 3 * roughness[1]


@pytest.mark.parametrize("kind", ["mouse", "touch"])
def test_the_near_side_follows_a_drag(show, kind):
    page = show(maps.reliable())
    click(page, "Along z")
    before = covered(page)
    canvas = page.find("#surface")
    drag = ActionChains(page.browser, duration=0, devices=[PointerInput(kind, kind)])
    drag.drag_and_drop_by_offset(canvas, canvas.size["width"] // 4, 0).perform()
    assert axis_tips(page)[2] == pytest.approx([np.sin(np.pi / 4), 0], abs=0.02)
    assert covered(page).sum() < 0.95 * before.sum()


def test_keys_turn_the_surface_and_reset_it(show):
    page = show(maps.reliable())
    first = surface(page)
    page.find("#level").send_keys(Keys.PAGE_UP)
    page.find("#surface").send_keys("z", Keys.UP * 18)
    assert axis_tips(page) == pytest.approx(np.array([[1, 0], [0, 0], [0, 1]]), abs=1e-6)
    page.press(Keys.HOME)
    assert np.array_equal(surface(page), first)
    page.press(Keys.LEFT)
    assert not np.array_equal(surface(page), first)
    click(page, "Reset")
    assert np.array_equal(surface(page), first)


def test_many_events_cost_one_picture_and_no_new_mesh(show):
    page = show(maps.reliable())
    surface(page)
    page.browser.execute_script("""
        window.calls = [];
        for (const name of ["isosurface", "projected"]) {
          const real = window[name];
          window[name] = (...given) => (calls.push(name), real(...given));
        }
        for (let count = 0; count < 20; count++)
          byId("surface").dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
    """)
    surface(page)
    assert page.browser.execute_script("return calls") == ["projected"]


def test_the_slider_and_the_picture_agree_after_back(show):
    page = show(maps.reliable())
    # This makes the browser load the page anew, and not keep it alive.
    page.browser.execute_script("addEventListener('unload', () => {})")
    areas = {page.find("#level").get_property("value"): covered(page).sum()}
    page.find("#level").send_keys(Keys.PAGE_UP * 2)
    areas[page.find("#level").get_property("value")] = covered(page).sum()
    assert len(set(areas.values())) == 2
    page.browser.get("about:blank")
    page.browser.back()
    assert covered(page).sum() == areas[page.find("#level").get_property("value")]


def test_each_state_can_be_shown_and_its_gain_and_loss(show):
    page = show(maps.two_states())
    click(page, "Along z")
    assert places(covered(page))[:, 0].max() > maps.SUBUNIT[0]
    click(page, "State 2")
    assert places(covered(page))[:, 0].max() < maps.SUBUNIT[0]
    assert not page.find("#difference").is_displayed()
    click(page, "State 2 − state 1")
    red, _, blue = surface(page)
    assert places(blue > red + 30).mean(axis=0) == pytest.approx(maps.PARTNER[:2], abs=3)
    assert places(red > blue + 30).mean(axis=0) == pytest.approx(maps.SUBUNIT[:2], abs=3)
    assert page.find("#difference").is_displayed()
    assert page.each("#shown [aria-pressed=true]") == ["State 2 − state 1"]
    assert page.each(":is(#states, #differences) h3") == page.each("#shown button")


def test_the_symmetries_and_all_classes_have_their_figures(show):
    page = show(maps.reliable(symmetry="D2", symmetries=maps.CLOSE))
    rows = page.each("#symmetries tbody tr", "[...node.cells].map((cell) => cell.textContent)")
    assert rows == [
        ["D2", "favoured", "used"],
        ["C2", "−0.25 ± 0.10: about as good", ""],
        ["C1", "2.2 ± 0.20", ""],
    ]
    assert page.each("#used figcaption", "node.innerText.trim()") == [
        "Class 2: 1,200 particles\ncorrelation 0.97",
        "Class 5: 1 particle",
    ]
    assert page.each("#unused figcaption", "node.innerText") == [
        "Class 9: 30 particles\ncorrelation 0.41, not used"
    ]


def test_the_words_of_the_keys_stand_out_from_white(show):
    page = show(maps.two_states())
    colours = page.each(".key span, .changes b", "getComputedStyle(node).color")
    colours += page.each("#charts text", "getComputedStyle(node).fill")
    assert "0.1 to 0.5×" in page.each("#charts text")
    for colour in set(colours):
        channels = np.array(colour[4:-1].split(","), float) / 255
        luminance = ((channels + 0.055) / 1.055) ** 2.4 @ [0.2126, 0.7152, 0.0722]
        assert 1.05 / (luminance + 0.05) >= 4.5, colour  # as WCAG 2 asks of text


def test_nothing_overflows_and_no_label_shrinks_as_the_window_narrows(show):
    page = show(maps.two_states(), name="a_long_name_" * 20)
    right = "node.getBoundingClientRect().right - document.documentElement.clientWidth"
    try:
        for width in (1366, 820, 320):
            metrics = {"width": width, "height": 650, "deviceScaleFactor": 1, "mobile": False}
            page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
            page.await_frame()
            assert max(page.each("body *", right)) <= 0
            assert max(page.each("html, h1", "node.scrollWidth - node.clientWidth")) == 0
            assert page.each("#charts text") and page.smallest_text()[0] >= 11.99
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
