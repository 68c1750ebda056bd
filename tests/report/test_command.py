"""From the clicks, through a real shell, to the particles that are written."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver import Keys

from polargmm_scipion.choice import run_id
from polargmm_scipion.engine import Classified
from polargmm_scipion.io.star import read_star
from polargmm_scipion.report import set_scipion_ids, write_report
from polargmm_scipion.report.page import run_name

from ..cli.sets import ENVIRONMENT, polargmm
from .page import in_both
from .runs import CUT, HOSTILE, RECOMMENDED, known_result, rows_of, simulation, write_run

POLARGMM = f'polargmm() {{ {shlex.quote(sys.executable)} -m polargmm_scipion "$@"; }}'
ECHO = r"""polargmm() { printf '%s\0' "$@"; }"""


def shell(prelude, command, cwd):
    """Run the command in an empty folder, which it must leave empty."""
    cwd.mkdir(exist_ok=True)
    environment = {**os.environ, **ENVIRONMENT, "HOME": "/home/a b"}
    script = f"{prelude}\n{command}"
    output = subprocess.check_output(["sh", "-c", script], cwd=cwd, env=environment)
    assert not os.listdir(cwd)
    return output


def written_rows(star):
    return [
        int(name.partition("@")[0]) - 1 for name in read_star(star)["particles"]["rlnImageName"]
    ]


def test_the_command_writes_the_particles_that_were_counted(visit, tmp_path):
    name = HOSTILE.replace("/", "")
    run = write_run(tmp_path, tmp_path / name)
    page = visit(run / "report.html")
    assert page.browser.title == name
    shell(POLARGMM, page.text("#command"), tmp_path / "elsewhere")
    assert written_rows(run / "chosen.star") == written_rows(run / "selected.star")
    assert page.particles == len(rows_of(RECOMMENDED))


def test_the_cut_and_the_forecast_are_recorded_and_followed(page, run, tmp_path):
    record = json.loads((run / "run.json").read_text())
    assert record["cut"] == CUT and record["forecast"]["junk_range"] == [0.04, 0.11]
    assert "About 4% of the particles are lost (2% to 7%)" in page.text("#verdict")
    assert polargmm("select", run, "--out", tmp_path / "mine.star") == 0
    assert written_rows(tmp_path / "mine.star") == written_rows(run / "selected.star")
    result = known_result()
    assert np.array_equal(Classified.of(result, result.classes.selected).good, result.kept)


def test_the_particle_threshold_goes_into_the_command_and_spares_junk_classes(page, tmp_path):
    page.find("#paths summary").click()
    page.type("#out", str(tmp_path / "mine.star"))
    for clicks, score, numbers in (
        ((1, 2, 7, 8), "0.93", [2, 3, 4, 5, 10, 11]),
        ((), "0", [2, 3, 4, 5, 10, 11]),
        ((3, 4, 5, 10, 11), "0.3", [2]),
    ):
        page.show("classes")
        page.click(*clicks)
        page.show("particles")
        page.type("#limit-particle", score)
        assert polargmm(*shlex.split(page.text("#command"))[1:]) == 0
        assert written_rows(tmp_path / "mine.star") == rows_of(numbers, score)
        assert page.particles == len(rows_of(numbers, score))


def test_a_second_command_says_that_it_replaces_the_first_choice(page, tmp_path, capsys):
    page.find("#paths summary").click()
    page.type("#out", str(tmp_path / "mine.star"))
    assert polargmm(*shlex.split(page.text("#command"))[1:]) == 0
    assert "Replaced" not in capsys.readouterr().out
    page.click(1)
    assert polargmm(*shlex.split(page.text("#command"))[1:]) == 0
    assert f"Replaced the earlier {tmp_path / 'mine.star'}\n" in capsys.readouterr().out
    assert written_rows(tmp_path / "mine.star") == rows_of(RECOMMENDED[1:])


def test_the_page_refuses_the_names_that_select_does(page, run, tmp_path):
    source = json.loads((run / "run.json").read_text())["input"]
    page.find("#paths summary").click()
    for name, phrase in (
        ("mine", "must end in .star"),
        ("mine.star/", "must end in .star"),
        (".star", "must end in .star"),
        ("mine.cs", "must end in .star"),
        ("selected.star", "belongs to the run"),
        (f"../{run.name}/./run_data.star", "belongs to the run"),
        (source, "belongs to the run"),
        (f"{tmp_path}/selected.STAR", None),
    ):
        page.type("#out", name)
        is_refused = polargmm("select", run, "--out", os.path.join(run, name)) != 0
        assert is_refused == bool(phrase) != page.find("[data-copy=command]").is_enabled()
        assert page.text("#command").startswith("#") == is_refused
        assert (phrase or "replaces an earlier choice") in page.text("#paths-note")
    page.type("#folder", str(run / "report.html"))
    assert "not a file" in page.text("#paths-note") and page.in_sight("#paths-note") == [True]


def test_a_run_from_cryosparc_may_write_its_formats(visit, tmp_path):
    write_report(tmp_path / "a.html", known_result(), simulation().particles, source="/J2/a.cs")
    page = visit(tmp_path / "a.html")
    page.find("#paths summary").click()
    page.type("#out", "mine.csg")
    assert page.text("#command").endswith("/mine.csg")
    page.type("#out", "/J2/a.csg")  # it would write a.cs
    assert "belongs to the run" in page.text("#command")


@in_both
def test_the_command_follows_a_moved_run(visit, run, tmp_path):
    moved = shutil.copytree(run, tmp_path / "moved 'here' %20é")
    page = visit(moved / "report.html")
    page.wait(lambda: str(run) in page.text("#moved"))
    assert polargmm(*shlex.split(page.text("#command"))[1:]) == 0
    assert written_rows(moved / "chosen.star") == rows_of(RECOMMENDED)


def test_a_copied_page_stays_with_its_run_and_refuses_another(visit, run, tmp_path, capsys):
    page = visit(Path(shutil.copy(run / "report.html", tmp_path)))
    assert shlex.split(page.text("#command"))[2] == str(run)
    (missed,) = page.browser.get_log("browser")
    assert "classes.png" in missed["message"]

    result = known_result()
    found = replace(result.particles, labels=result.particles.labels[::-1])
    other = write_run(tmp_path, tmp_path / "other", replace(result, particles=found))
    page = visit(Path(shutil.copy(run / "report.html", other)))
    page.wait(lambda: str(run) in page.text("#moved"))
    assert polargmm(*shlex.split(page.text("#command"))[1:]) != 0
    assert "another run" in capsys.readouterr().err and not (other / "chosen.star").exists()


def test_classes_that_scipion_numbers_otherwise_leave_with_its_ids(visit, run, tmp_path):
    report = shutil.copytree(run, tmp_path / "aligned") / "report.html"
    set_scipion_ids(report, np.array([2, 3, 5, 6, 7, 8, 9, 20, 21, 22, 23, 30]))
    page = visit(report)
    page.click(12)
    assert page.text("#ids") == "2,5-7,9,20,22-23" and "differ" in page.text("#scipion h2")
    assert page.text("#scipion-fields") == "Particle score of at least 0.29. Add these classes: 30"
    assert "--classes 1,3-5,7-8,10-11 --min-particle-score 0.29 --add 12 " in page.text("#command")
    set_scipion_ids(report, 1 + np.arange(12))
    assert report.read_bytes() == (run / "report.html").read_bytes()


def test_any_name_reaches_the_command_as_one_word(visit, tmp_path):
    rng = np.random.default_rng(4)
    letters = [*"'\"`$\\!*?~#&;|<>(){}[] \t\n\r\x1b%-=aé漢\U0001f480\u2028", "\udcff", "\udc80"]
    folder = tmp_path / "".join(letters) / "".join(rng.choice(letters, 100))
    write_report(tmp_path / "a.html", known_result(), simulation().particles, run=folder)
    command = visit(tmp_path / "a.html").text("#command")
    words = os.fsdecode(shell(ECHO, command, tmp_path / "elsewhere")).split("\0")[:-1]
    choice = ["--classes", "1,3-5,7-8,10-11", "--min-particle-score", "0.29", "--run-id"]
    out = ["--out", f"{folder}/chosen.star"]
    assert words == ["select", str(folder), *choice, run_id(known_result()), *out]
    assert "\x1b" not in command and "\r" not in command


@in_both
def test_typed_paths_are_quoted_and_copied(page, tmp_path):
    page.find("#paths summary").click()
    page.type("#folder", "-runs/$one")
    page.type("#out", "~/my file.star")
    words = shell(ECHO, page.text("#command"), tmp_path).decode().split("\0")
    assert (words[1], words[-2]) == ("./-runs/$one", "/home/a b/my file.star")

    command = page.text("#command")
    page.find("[data-copy=command]").click()
    page.wait(lambda: page.text("[data-copy=command]") == "Copied")
    page.find("#limit-size").send_keys(Keys.CONTROL, "v")
    assert page.find("#limit-size").get_property("value") == command


@pytest.mark.parametrize(
    "folder, name",
    [
        ("/data/trpv1/class2d_b", "class2d_b"),
        ("/p/TRPV1/Runs/000081_ProtPolarGMMClassify2D/extra/result", "TRPV1, run 81"),
    ],
)
def test_a_run_is_named_for_its_folder(folder, name):
    assert run_name(Path(folder)) == name
