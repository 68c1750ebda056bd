"""Scipion finds the whole plugin however it was installed and wherever Python starts."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet

from polargmm_scipion import __version__, bibtex

ROOT = Path(__file__).parents[1]
SOURCES = "setup.py pyproject.toml MANIFEST.in LICENSE polargmm_scipion protocols viewers"

PROBE = """
import json, os, pwem
from importlib.metadata import metadata
from pyworkflow.gui.project.viewprotocols_extra import ProtocolTreeConfig

def ours(classes):
    return sorted(name for name in classes if "PolarGMM" in name)

def walk(node, path):
    yield " > ".join(path + [str(node.value)])
    for child in node.childs:
        yield from walk(child, path + [node.text])

protocol = pwem.Domain.getProtocols()["ProtPolarGMMClassify2D"]
menu = ProtocolTreeConfig.load(pwem.Domain, "")["Protocols SPA"]
print(json.dumps({
    "folder": protocol.getPlugin().getPath(),
    "protocols": ours(pwem.Domain.getProtocols()),
    "viewers": ours(pwem.Domain.getViewers()),
    "wizards": ours(pwem.Domain.getWizards()),
    "menu": ours(walk(menu, [])),
    "templates": sorted(template.name for template in protocol.getPlugin().getTemplates()),
    "logo": os.path.isfile(protocol.getPluginLogoPath()),
    "typed": "py.typed" in os.listdir(protocol.getPlugin().getPath()),
    "version": metadata("scipion-em-polargmm")["Version"],
    "pythons": metadata("scipion-em-polargmm")["Requires-Python"],
}))
"""


def call(*command, cwd):
    """Run without the variables that would lead Python back to this checkout."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "checkout"
    folder.mkdir()
    for name in SOURCES.split():
        if (ROOT / name).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=ignore)
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def python(tmp_path):
    """A new environment that has this one's packages, apart from this plugin."""
    venv.create(tmp_path / "env")
    (site,) = (tmp_path / "env").glob("lib/python*/site-packages")
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "polargmm" not in package.name and package.name != "__pycache__":
            (site / package.name).symlink_to(package)
    return tmp_path / "env" / "bin" / "python"


@pytest.mark.parametrize("way", ["wheel", "git", "editable"])
def test_scipion_discovers_the_plugin(way, checkout, python, tmp_path):
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    if way == "wheel":
        call(python, "-m", "pip", "wheel", *offline, "-w", tmp_path, checkout, cwd=tmp_path)
        target = list(tmp_path.glob("scipion_em_polargmm-*.whl"))
    elif way == "git":
        call("git", "init", cwd=checkout)
        call("git", "add", ".", cwd=checkout)
        call("git", "-c", "user.name=t", "-c", "user.email=t@t", "commit", "-m", "t", cwd=checkout)
        target = [f"git+{checkout.as_uri()}"]
    else:
        target = ["--editable", checkout]
    call(python, "-m", "pip", "install", *offline, *target, cwd=tmp_path)

    for start in (tmp_path, checkout):
        found = json.loads(call(python, "-c", PROBE, cwd=start).splitlines()[-1])
        installed = way != "editable" and start != checkout
        assert (tmp_path / "env" if installed else checkout) in (start / found["folder"]).parents
        assert len(found["protocols"]) == len(found["menu"]) == 7
        assert "Protocols SPA > 3D > Initial volume > ProtPolarGMMReconstruct" in found["menu"]
        assert "Protocols SPA > 2D > Classify > ProtPolarGMMClassify2D" in found["menu"]
        assert found["viewers"] == [
            "AAPolarGMMGalleryViewer",
            "PolarGMMCenteringViewer",
            "PolarGMMMapViewer",
            "PolarGMMViewer",
        ]
        assert found["wizards"] == ["PolarGMMDiameterWizard"]
        assert found["templates"] == [
            "clean-and-classify",
            "clean-and-map",
            "clean-for-relion",
            "clean-in-streaming",
            "demo",
        ]
        assert found["logo"] and found["typed"]
        assert found["version"] == __version__
        pythons = SpecifierSet(found["pythons"]).filter(["3.7.16", "3.8.0", "3.12.9", "3.13.0"])
        assert list(pythons) == ["3.8.0", "3.12.9"]
    assert "classify" in call(python.with_name("polargmm"), "--help", cwd=tmp_path)


def test_the_citation_has_the_packages_version_and_scipions_reference():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.+)", citation, re.MULTILINE) == [__version__]
    (url,) = re.findall(r"url: (.+)", citation)
    assert f"{{{url}}}" in bibtex.__doc__


def test_the_engine_and_the_command_line_do_not_import_scipion():
    code = (
        "import sys, polargmm_scipion.engine, polargmm_scipion.io, polargmm_scipion.cli.classify;"
        "print([name for name in ('pwem', 'pyworkflow', 'matplotlib') if name in sys.modules])"
    )
    assert call(sys.executable, "-c", code, cwd=ROOT).strip() == "[]"
