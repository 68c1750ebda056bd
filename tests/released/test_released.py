"""What release 0.1 stored still opens, counts as finished and resumes. See make.py."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from polargmm_scipion.io import load_model, load_preview, load_result, read_star
from polargmm_scipion.job import fingerprint, runner
from polargmm_scipion.job.checkpoint import Checkpoint

from ..cli.sets import assert_one_line, polargmm, purity
from .make import FINISHED, STOPPED

EXAMPLES = Path(__file__).with_name("0.1")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A copy of the examples, whose stack has the path and times that it had when they ran."""
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "project"))
    path, *numbers = json.loads(Path("stamps.json").read_text())
    monkeypatch.setattr(fingerprint, "_stamp", lambda _: (Path(path), *numbers))
    monkeypatch.setattr("polargmm_scipion.report.write_report", lambda *_, **__: None)
    for name in FINISHED:
        for output in json.loads(Path(name, "run.json").read_text())["outputs"]:
            Path(name, output).touch()


def members(path):
    with np.load(path) as arrays:
        return {name: arrays[name] for name in set(arrays) - {"format", "version"}}


@pytest.mark.parametrize("name, load", [("result", load_result), ("model", load_model)])
def test_every_stored_array_comes_back(name, load):
    path = EXAMPLES / f"finished/{name}.npz"
    loaded = asdict(load(path))
    for member, stored in members(path).items():
        record, _, field = member.rpartition(".")
        assert_array_equal((loaded[record] if record else loaded)[field], stored)


def test_a_result_has_the_later_fields_too():
    result = load_result(EXAMPLES / "finished/result.npz")
    selected = read_star(EXAMPLES / "finished/selected.star")["particles"]
    assert result.kept.sum() == len(selected["rlnImageName"])
    assert_array_equal(result.classes.verdicts == "keep", result.classes.selected)
    assert not result.duplicate_distance and not result.filaments


def test_a_preview_opens():
    stored = members(EXAMPLES / "preview.npz")
    for name, value in zip(
        ["averages", "sizes", "pixel_size"], load_preview(EXAMPLES / "preview.npz")
    ):
        assert_array_equal(value, stored[name])


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_is_left_as_it_is(project, name, capsys):
    before = {path: path.read_bytes() for path in Path(name).iterdir()}
    assert polargmm(*FINISHED[name].split(), "--out", name, "--resume", "--overwrite") == 0
    assert "already holds this run's result" in capsys.readouterr().out
    assert {path: path.read_bytes() for path in Path(name).iterdir()} == before


@pytest.mark.parametrize(
    "name, flag",
    [
        ("finished", "--seed=1"),
        ("finished", "--duplicate-distance=30"),
        ("finished", "--filaments"),
        ("cryosparc", "--no-ctf"),
        ("centered", "--method=classes"),
    ],
)
def test_other_options_make_another_run(project, name, flag, capsys):
    assert polargmm(*FINISHED[name].split(), flag, "--out", name, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options")


def assert_goes_on(name, capsys):
    """The iterations that 0.1 made stand, and the run ends with the true views."""
    history = members(EXAMPLES / name / "checkpoint.npz")["state.fit.history"]
    assert polargmm(*STOPPED[name][0].split(), "--out", name, "--resume") == 0
    assert "Resuming from the checkpoint. Release 0.1" in capsys.readouterr().out
    result = load_result(Path(name, "result.npz"))
    assert_array_equal(result.diagnostics.log_likelihood[: len(history)], history[:, 0])
    assert purity(result.particles.labels, np.load("views.npy")) > 0.9
    assert not result.duplicate_distance and not result.filaments


@pytest.mark.parametrize("name", STOPPED)
def test_a_checkpoint_resumes(project, name, capsys):
    assert_goes_on(name, capsys)


def test_a_resumed_checkpoint_can_be_stopped_again(project, capsys, monkeypatch):
    def stop(checkpoint, state, save=Checkpoint.save):
        save(checkpoint, state)
        if len(state["fit.history"]) == 6:
            raise OSError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(runner, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Checkpoint, "save", stop)
        assert polargmm(*STOPPED["segments"][0].split(), "--out=segments", "--resume") == 1
    assert "stopped" in capsys.readouterr().err
    assert_goes_on("segments", capsys)
