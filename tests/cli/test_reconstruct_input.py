"""What `polargmm reconstruct` hands to the engine, and what it tells. No map is computed here."""

import gzip
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from polargmm_scipion.engine import Classified
from polargmm_scipion.io import load_result, read_particles, read_star, write_star
from polargmm_scipion.io.maps import load_reconstruction

from .sets import assert_one_line, classify, polargmm, simulated, write_set

COUNT = 300
FLIPPED = {"rlnCtfDataArePhaseFlipped": [1]}
pytestmark = pytest.mark.usefixtures("no_report")


class Reached(BaseException):
    """Carries the engine's arguments past the command's handling of errors."""


@pytest.fixture
def handed(monkeypatch, tmp_path):
    """Return a function that runs the command, and gives the engine's particles and classes."""

    def stop(particles, classified, **_):
        raise Reached(particles, classified)

    def run(*words):
        with pytest.raises(Reached) as reached:
            polargmm("reconstruct", *words, "--out", tmp_path / "map")
        return reached.value.args

    monkeypatch.setattr("polargmm_scipion.engine.reconstruct", stop)
    return run


def write_picks(folder, optics=None, **columns):
    """Write a set with junk, and with coordinates that can serve the check for duplicates."""
    simulation = simulated(count=COUNT, ctf=True, junk=0.15)
    rows = np.arange(COUNT)
    return write_set(
        folder,
        simulation,
        optics={"rlnMicrographPixelSize": [simulation.pixel_size], **(optics or {})},
        rlnMicrographName=[f"mic{row // 20}.mrc" for row in rows],
        rlnCoordinateX=100 * (rows % 20),
        rlnCoordinateY=50 * (rows % 3),
        **columns,
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a run with options of its own."""
    folder = tmp_path_factory.mktemp("options")
    flags = "--classes=5", "--no-ctf", "--duplicate-distance=55", "--ignore-shifts"
    classify(write_picks(folder, FLIPPED), folder / "run", *flags)
    return folder / "run"


def edited(run, path, **columns):
    """Write the run's particles as another program's, with columns changed or, if None, dropped."""
    blocks = read_star(run / "particles.star")
    for label, values in columns.items():
        table = blocks["optics" if label in blocks["optics"] else "particles"]
        if values is None:
            del table[label]
        else:
            table[label] = np.resize(values, len(table["rlnOpticsGroup"]))
    write_star(path, blocks)
    return path


def test_a_map_takes_over_the_options_of_its_run_but_keeps_the_shifts(run, handed):
    particles, classified = handed(run)
    result = load_result(run / "result.npz")
    assert particles.ctf is None and classified.diameter == 180
    assert classified.duplicate_distance == Classified.of(result).duplicate_distance == 55
    assert_allclose(particles.origins, result.particles.origins, atol=1e-4)


def test_its_own_options_override_those_of_the_run(run, handed):
    assert np.all(handed(run, "--ctf")[0].ctf.phase_flipped)
    flags = "--ctf", "--no-phase-flipped", "--duplicate-distance=0", "--pixel-size=8.5"
    particles, classified = handed(run, *flags)
    assert not np.any(particles.ctf.phase_flipped) and particles.pixel_size == 8.5
    assert classified.duplicate_distance == 0


@pytest.mark.parametrize("optics, flag", [({}, "--phase-flipped"), (FLIPPED, "--no-phase-flipped")])
def test_the_images_are_read_as_the_run_read_them(optics, flag, handed, tmp_path):
    star = write_picks(tmp_path, optics)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "a.mrcs").rename(tmp_path / "elsewhere/a.mrcs")
    classify(star, tmp_path / "run", flag, "--pixel-size=8.5", f"--image-root={tmp_path}/elsewhere")
    particles, classified = handed(tmp_path / "run", "--classes=1-3")
    assert np.all(particles.ctf.phase_flipped == (flag == "--phase-flipped"))
    assert particles.pixel_size == 8.5 and classified.duplicate_distance is None


def test_every_output_of_a_run_stands_for_the_run(run, handed, tmp_path):
    expected = handed(run)[1]
    assert 200 < expected.good.sum() < 0.95 * COUNT
    (tmp_path / "linked.star").symlink_to(run / "run_data.star")
    assert (run / "run_optimiser.star").exists()
    for path in [*run.iterdir(), tmp_path / "linked.star"]:
        particles, classified = handed(path)
        assert_array_equal(classified.good, expected.good)
        assert classified.diameter == 180 and classified.duplicate_distance == 55
        assert particles.ctf is None


def test_a_file_that_the_run_did_not_write_is_another_programs(run, handed, tmp_path):
    copy = Path(shutil.copytree(run, tmp_path / "copy"))
    record = json.loads((copy / "run.json").read_text())
    record["outputs"].remove("run_data.star")
    (copy / "run.json").write_text(json.dumps(record))
    particles, classified = handed(copy / "run_data.star")
    assert classified.good.all() and classified.diameter is None and particles.ctf is not None


@pytest.mark.parametrize("name", ["theirs.star.gz", "THEIRS.STAR.GZ", "theirs.txt"])
def test_a_star_file_may_be_gzipped_and_have_any_name(run, handed, tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress((run / "particles.star").read_bytes()))
    classified = handed(tmp_path / name)[1]
    labels = load_result(run / "result.npz").particles.labels
    assert_array_equal(classified.ids[classified.labels], labels + 1)


@pytest.mark.parametrize(
    "name, content, words",
    [
        ("cut.star.gz", gzip.compress(b"data_particles\n")[:-6], "truncated or damaged gzip"),
        ("bare.star.gz", gzip.compress(b"data_\n_rlnImageName 1@a.mrcs\n"), "classify them first"),
        ("J2.cs", b"\x93NUMPY\0", "is no STAR file"),
        ("stack.mrcs", bytes(1024), "is no STAR file"),
        ("missing.star.gz", None, "No such file"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_an_unfit_file_is_refused_for_its_true_cause(tmp_path, capsys, name, content, words):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    assert polargmm("reconstruct", tmp_path / name, "--out", tmp_path / "map") == 1
    assert_one_line(capsys.readouterr().err, name, words)


@pytest.mark.parametrize(
    "flag, words",
    [
        ("--molecule=0", "no molecule 0; they count from 1"),
        ("--molecule=-1", "no molecule -1; they count from 1"),
        ("--molecule=9", "no molecule 9; choose from 1"),
        ("--duplicate-distance=-1", "give a value from 0"),
    ],
)
def test_an_impossible_number_is_refused(run, tmp_path, capsys, flag, words):
    assert polargmm("reconstruct", run, "--out", tmp_path / "map", flag) == 1
    assert_one_line(capsys.readouterr().err, words)


def assert_advises_own_options(text, capsys):
    with pytest.raises(SystemExit):
        polargmm("reconstruct", "--help")
    option = r"--[a-z][\w-]*"
    relions = {"--ctf_phase_flipped"}
    assert set(re.findall(option, text)) - relions <= set(
        re.findall(option, capsys.readouterr().out)
    )


@pytest.mark.parametrize(
    "columns, words",
    [
        ({}, "add --no-phase-flipped"),
        ({"polargmmStackChecksum": "crc00000000"}, "add --phase-flipped"),
    ],
)
def test_the_log_advises_only_options_that_exist(run, handed, tmp_path, capsys, columns, words):
    handed(edited(run, tmp_path / "theirs.star", **columns), "--image-root", run.parent)
    log = capsys.readouterr().out
    assert words in log
    assert_advises_own_options(log, capsys)


def test_the_log_does_not_offer_to_treat_filaments(handed, tmp_path, capsys):
    star = write_picks(tmp_path, rlnHelicalTubeID=[1] * COUNT)
    assert "--filaments" in " ".join(read_particles(star).notes)
    classify(star, tmp_path / "run")
    capsys.readouterr()
    handed(tmp_path / "run/run_data.star", "--classes=1-3")
    assert_advises_own_options(capsys.readouterr().out, capsys)


@pytest.mark.parametrize(
    "columns, words",
    [
        ({"rlnOriginXAngst": "nan"}, "not a number; correct the file"),
        ({"rlnOriginXAngst": None}, "has only one of"),
        ({"rlnImagePixelSize": None}, "give it with --pixel-size"),
        ({"rlnVoltage": None}, "use --no-ctf"),
    ],
)
def test_errors_advise_only_options_that_exist(run, tmp_path, capsys, columns, words):
    star = edited(run, tmp_path / "theirs.star", **columns)
    assert polargmm("reconstruct", star, "--out", tmp_path / "map", "--image-root", run.parent) == 1
    error = capsys.readouterr().err
    assert_one_line(error, words)
    assert_advises_own_options(error, capsys)


def test_repairs_and_doubts_are_told_and_stored(mapped, tmp_path, monkeypatch, capsys):
    repair = "Mended 3 pixels."
    doubt = "The defocus may be <wrong>."
    result = replace(
        load_reconstruction(mapped / "map/reconstruction.npz"),
        repairs=np.array([repair]),
        doubts=np.array([doubt]),
    )
    monkeypatch.setattr("polargmm_scipion.engine.reconstruct", lambda *_, **__: result)
    assert polargmm("reconstruct", mapped / "run", "--out", tmp_path) == 0
    log = capsys.readouterr().out.splitlines()
    assert repair in log and f"Warning: {doubt}" in log
    assert json.loads((tmp_path / "run.json").read_text())["warnings"] == [doubt]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert repair in page and '"cautions"><li>The defocus may be &lt;wrong&gt;.' in page
    assert load_reconstruction(tmp_path / "reconstruction.npz").doubts.tolist() == [doubt]
