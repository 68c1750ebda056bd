"""What the releases stored still opens, counts as finished and resumes. See make_*.py."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

from polargmm_scipion.io import load_model, load_preview, load_result, read_star
from polargmm_scipion.io.maps import load_reconstruction
from polargmm_scipion.job import fingerprint, runner
from polargmm_scipion.job.checkpoint import Checkpoint
from polargmm_scipion.job.inherited import InheritedOptions

from ..cli.sets import assert_one_line, polargmm, purity
from . import make_0_1, make_0_2, make_0_3

HERE = Path(__file__).parent
MADE = {"0.1": make_0_1, "0.2": make_0_2, "0.3": make_0_3}


def each(kind):
    cases = [(release, name) for release in MADE for name in getattr(MADE[release], kind)]
    return pytest.mark.parametrize("release, name", cases)


@pytest.fixture(params=MADE)
def release(request):
    return request.param


@pytest.fixture
def project(release, tmp_path, monkeypatch):
    """A copy of the examples. For 0.1 the stack has the path and times that it had then."""
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / "project", symlinks=True))
    if release == "0.1":
        path, *numbers = json.loads(Path("stamps.json").read_text())
        monkeypatch.setattr(fingerprint, "_stamp", lambda _: (Path(path), *numbers))
    for name in make_0_2.SHARED:
        shutil.copy(HERE / "0.1" / name, name)
    monkeypatch.setattr("polargmm_scipion.report.write_report", lambda *_, **__: None)
    for name in MADE[release].FINISHED:
        record = json.loads(Path(name, "run.json").read_text())
        for output in record["outputs"]:
            if not Path(name, output).exists():
                stand_in(Path(name, output), record.get("bytes", {}).get(output, 0))


def stand_in(path, size):
    """Put something that passes for whole in the place of an output that was left out."""
    if not path.suffix:
        path.mkdir()
    elif path.suffix == ".npz":
        np.savez(path)
    else:
        path.write_bytes(bytes(size))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def members(path):
    with np.load(path) as arrays:
        return {name: arrays[name] for name in set(arrays) - {"format", "version"}}


@pytest.mark.parametrize(
    "name, load",
    [
        *((f"{release}/finished/result.npz", load_result) for release in MADE),
        *((f"{release}/finished/model.npz", load_model) for release in MADE),
        ("0.3/map/reconstruction.npz", load_reconstruction),
    ],
)
def test_every_stored_array_comes_back(name, load):
    path = HERE / name
    loaded = asdict(load(path))
    for member, stored in members(path).items():
        record, _, field = member.rpartition(".")
        assert_array_equal((loaded[record] if record else loaded)[field], stored)


def test_a_result_has_the_later_fields_too(release):
    result = load_result(HERE / release / "finished/result.npz")
    selected = read_star(HERE / release / "finished/selected.star")["particles"]
    assert result.kept.sum() == len(selected["rlnImageName"])
    assert_array_equal(result.classes.verdicts != "junk", result.classes.selected)
    assert bool(result.duplicate_distance) == (release != "0.1") and not result.filaments


def test_a_preview_opens(release):
    path = HERE / release / "preview.npz"
    for name, value in zip(["averages", "sizes", "pixel_size"], load_preview(path)):
        assert_array_equal(value, members(path)[name])


@each("FINISHED")
def test_a_finished_run_is_left_as_it_is(project, release, name, capsys):
    before, command = contents(name), MADE[release].FINISHED[name]
    assert polargmm(*command.split(), "--out", name, "--resume", "--overwrite") == 0
    log = capsys.readouterr().out
    assert "already holds this run's result" in log
    assert ("misread" in log) == (name in ("xmipp", "lower-case", "extracted-again"))
    assert ("without the options" in log) == (name in ("map-of-no-ctf", "map-of-data"))
    assert contents(name) == before


def test_a_finished_run_serves_select(project):
    assert polargmm("select", "finished", "--out=own.star") == 0
    assert polargmm("select", "finished", "--classes=2", "--out=two.star") == 0
    names = {
        name: read_star(f"{name}.star")["particles"]["rlnImageName"].tolist()
        for name in ("own", "two", "finished/selected", "finished/particles")
    }
    found = load_result("finished/result.npz").particles
    assert names["own"] == names["finished/selected"]
    in_two = (found.labels == 1) & ~found.duplicate
    assert names["two"] == np.array(names["finished/particles"])[in_two].tolist()


@pytest.mark.parametrize("release", ["0.3"])
def test_a_finished_run_serves_reconstruct(project):
    assert polargmm("reconstruct", "sphere", "--out=anew", "--threads=1") == 0
    then = load_reconstruction("map/reconstruction.npz")
    now = load_reconstruction("anew/reconstruction.npz")
    assert now.diameter == 180 and now.particles.selected.mean() > 0.9
    # Each map has a frame and a hand of its own, but the angle between two particles has neither.
    cosines = []
    for result in (then, now):
        directions = Rotation.from_euler("ZYZ", result.particles.angles).apply([0, 0, 1])
        cosines.append(np.abs(directions @ directions.T).ravel())
    assert np.corrcoef(cosines)[0, 1] > 0.6


def test_a_run_tells_the_options_that_a_map_takes_over(release):
    assert InheritedOptions.of(HERE / release / "finished") == InheritedOptions()
    expected = InheritedOptions(no_ctf=True, duplicate_distance=0)
    assert InheritedOptions.of(HERE / "0.3/sphere-no-ctf") == expected


@pytest.mark.parametrize("release", ["0.3"])
@pytest.mark.parametrize(
    "name, flag",
    [("map", "--duplicate-distance=30"), ("map", "--phase-flipped"), ("map-of-data", "--no-ctf")],
)
def test_other_options_make_another_map(project, name, flag, capsys):
    assert polargmm(*make_0_3.FINISHED[name].split(), flag, "--out", name, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options")


@pytest.mark.parametrize("release", ["0.3"])
def test_a_new_map_is_not_taken_for_one_that_forgot_its_options(project, monkeypatch, capsys):
    result = load_reconstruction("map/reconstruction.npz")
    monkeypatch.setattr("polargmm_scipion.engine.reconstruct", lambda *_, **__: result)
    command = "reconstruct", "sphere-no-ctf", "--out=anew"
    record = json.loads(Path("sphere-no-ctf/run.json").read_text())
    record["settings"]["duplicate_distance"] = None  # so that only the CTF tells the jobs apart
    Path("sphere-no-ctf/run.json").write_text(json.dumps(record))
    assert polargmm(*command, "--ctf") == 0
    assert polargmm(*command, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options")


@pytest.mark.parametrize(
    "name, flag",
    [
        ("finished", "--seed=1"),
        ("finished", "--duplicate-distance=30"),
        ("finished", "--filaments"),
        ("cryosparc", "--no-ctf"),
        ("centered", "--max-shift=30"),
    ],
)
def test_other_options_make_another_run(project, release, name, flag, capsys):
    assert polargmm(*MADE[release].FINISHED[name].split(), flag, "--out", name, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options")


def assert_goes_on(release, name, capsys):
    """The iterations that the release made stand, and the run ends with the true views."""
    history = members(HERE / release / name / "checkpoint.npz")["state.fit.history"]
    assert polargmm(*MADE[release].STOPPED[name][0].split(), "--out", name, "--resume") == 0
    log = capsys.readouterr().out
    assert "Resuming from the checkpoint." in log and ("Release 0.1" in log) == (release == "0.1")
    result = load_result(Path(name, "result.npz"))
    if name == "align-only":  # which reports no iterations, and keeps the references' order
        labels = load_result("finished/result.npz").particles.labels
        assert np.mean(result.particles.labels == labels) > 0.95
    else:
        assert_array_equal(result.diagnostics.log_likelihood[: len(history)], history[:, 0])
    assert purity(result.particles.labels, np.load(HERE / "0.1/views.npy")) > 0.9
    assert not result.filaments and not (release == "0.1" and result.duplicate_distance)


@each("STOPPED")
def test_a_checkpoint_resumes(project, release, name, capsys):
    assert_goes_on(release, name, capsys)


@pytest.mark.parametrize("release", ["0.1"])
def test_a_resumed_checkpoint_can_be_stopped_again(project, capsys, monkeypatch):
    def stop(checkpoint, state, save=Checkpoint.save):
        save(checkpoint, state)
        if len(state["fit.history"]) == 6:
            raise OSError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(runner, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Checkpoint, "save", stop)
        assert polargmm(*make_0_1.STOPPED["segments"][0].split(), "--out=segments", "--resume") == 1
    assert "stopped" in capsys.readouterr().err
    assert_goes_on("0.1", "segments", capsys)


@pytest.mark.parametrize("release", ["0.1"])
def test_the_first_release_centred_by_em(project, capsys):
    command = make_0_1.FINISHED["centered"].split()
    assert polargmm(*command, "--method=classes", "--out=centered", "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options")
