"""From the clicks, through a real shell, to the particles that are written."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver import Keys

from polargmm_scipion.report import write_report
from polargmm_scipion.report.page import run_name

from ..cli.sets import ENVIRONMENT
from .runs import known_result, simulation

ECHO = r"""polargmm() { printf '%s\0' "$@"; }"""


def shell(prelude, command, cwd):
    """Run the command in an empty folder, which it must leave empty."""
    cwd.mkdir(exist_ok=True)
    environment = {**os.environ, **ENVIRONMENT, "HOME": "/home/a b"}
    script = f"{prelude}\n{command}"
    output = subprocess.check_output(["sh", "-c", script], cwd=cwd, env=environment)
    assert not os.listdir(cwd)
    return output


def test_any_name_reaches_the_command_as_one_word(visit, tmp_path):
    rng = np.random.default_rng(4)
    letters = [*"'\"`$\\!*?~#&;|<>(){}[] \t\n\r\x1b%-=aé漢\U0001f480\u2028", "\udcff", "\udc80"]
    folder = tmp_path / "".join(letters) / "".join(rng.choice(letters, 100))
    write_report(tmp_path / "a.html", known_result(), simulation().particles, run=folder)
    command = visit(tmp_path / "a.html").text("#command")
    words = os.fsdecode(shell(ECHO, command, tmp_path / "elsewhere")).split("\0")[:-1]
    ids = "1,3-5,7-8,10-11"
    assert words == ["select", str(folder), "--classes", ids, "--out", f"{folder}/chosen.star"]
    assert "\x1b" not in command and "\r" not in command


def test_typed_paths_are_quoted_and_copied(page, tmp_path):
    page.find("#paths summary").click()
    page.type("#folder", "-runs/$one")
    page.type("#out", "~/my file.cs")
    words = shell(ECHO, page.text("#command"), tmp_path).decode().split("\0")
    assert (words[1], words[5]) == ("./-runs/$one", "/home/a b/my file.cs")

    command = page.text("#command")
    page.find("[data-copy=command]").click()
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
