import fcntl
import os
import shutil
import signal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from polargmm_scipion import engine
from polargmm_scipion.io import load_preview, load_result, read_star
from polargmm_scipion.job import folder, runner
from polargmm_scipion.job.checkpoint import Checkpoint

from ..io.files import write_mrc
from .sets import (
    FLAGS,
    NO_REPORT,
    TRAP,
    assert_one_line,
    classify,
    contents,
    polargmm,
    process,
    simulated,
    write_set,
)

pytestmark = pytest.mark.usefixtures("no_report")


def broken_run(star, out, name="checkpoint.npz", nth=4, number=signal.SIGKILL, action=None):
    trap = TRAP.format(name=name, nth=nth, action=action or f"os.kill(os.getpid(), {int(number)})")
    # A shell's background job, which the tests may be, starts with Ctrl-C switched off.
    interruptible = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    prelude = NO_REPORT + interruptible + trap
    return process("classify", star, "--out", out, *FLAGS, "--overwrite", prelude=prelude)


@pytest.fixture(scope="module")
def killed(star, tmp_path_factory):
    out = tmp_path_factory.mktemp("killed")
    assert broken_run(star, out).returncode == -signal.SIGKILL
    return out


def test_a_killed_run_goes_on_from_its_checkpoint(star, finished, killed, tmp_path, capsys):
    out = shutil.copytree(killed, tmp_path / "out")
    averages, sizes, pixel_size = load_preview(out / "preview.npz")
    assert len(averages) == len(sizes) and averages.shape[1] * pixel_size > 180
    assert polargmm("classify", star, "--out", out, *FLAGS) == 1
    assert_one_line(capsys.readouterr().err, "unfinished run", "--resume")
    classify(star, out, "--resume", "--threads", 2)
    assert "Resuming from the checkpoint" in capsys.readouterr().out
    assert contents(out) == contents(finished)


@pytest.mark.parametrize(
    "name, nth",
    [("checkpoint.npz", 2), ("model.npz", 1), ("particles.star", 2), ("run.json", 1)],
    ids=["before a checkpoint", "while writing", "while publishing", "at the very end"],
)
def test_a_kill_at_any_moment_of_a_run_that_replaces_another(star, finished, tmp_path, name, nth):
    (tmp_path / "rejected.star").write_text("from an earlier run")
    assert broken_run(star, tmp_path, name, nth).returncode == -signal.SIGKILL
    assert not (tmp_path / "run.json").exists()
    classify(star, tmp_path, "--resume")
    assert contents(tmp_path) == contents(finished)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_leaves_only_its_checkpoint(star, tmp_path, number):
    run = broken_run(star, tmp_path, number=number)
    assert run.returncode == 128 + number
    assert_one_line(run.stderr, number.name)
    assert os.listdir(tmp_path) == ["checkpoint.npz"]


@pytest.mark.parametrize("stop", [lambda: signal.raise_signal(signal.SIGTERM), lambda: os.stat("")])
def test_a_stop_while_the_outputs_move_in_loses_nothing(
    star, finished, tmp_path, monkeypatch, stop
):
    def trapped(source, target, replace=os.replace):
        if target == tmp_path / "particles.star":
            stop()
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", trapped)
        patch.setattr(runner, "CHECKPOINT_SECONDS", 1e9)
        status = polargmm("classify", star, "--out", tmp_path, *FLAGS)
    assert status in (1, 143) and (tmp_path / "run.json").exists() == (status == 143)
    classify(star, tmp_path, "--resume")
    assert contents(tmp_path) == contents(finished)


@pytest.mark.parametrize("name", ["result.npz", "classes.mrcs", "particles.star"])
def test_a_truncated_output_is_made_again(star, finished, tmp_path, name):
    out = shutil.copytree(finished, tmp_path / "out", symlinks=True)
    os.truncate(out / name, 0 if name == "result.npz" else (out / name).stat().st_size - 9)
    classify(star, out, "--resume")
    assert (out / name).read_bytes() == (finished / name).read_bytes()


@pytest.mark.parametrize("changed", [None, 0, 200], ids=["touched", "first image", "later image"])
def test_a_stack_must_keep_its_pixels_during_a_run(
    finished, tmp_path, monkeypatch, capsys, changed
):
    def classify_and_meddle(particles, *_, **__):
        images = particles.images[:]
        images[changed or 0] += changed is not None
        os.replace(write_mrc(tmp_path / "b.mrcs", images), tmp_path / "a.mrcs")
        return load_result(finished / "result.npz")

    monkeypatch.setattr(engine, "classify", classify_and_meddle)
    star, out = write_set(tmp_path, simulated(ctf=True)), tmp_path / "out"
    assert polargmm("classify", star, "--out", out, *FLAGS) == (changed is not None)
    if changed is not None:
        assert_one_line(capsys.readouterr().err, "a.mrcs changed during the run")
        assert not os.listdir(out)


@pytest.mark.parametrize("name, nth", [("checkpoint.npz", 3), ("particles.star", 1)])
def test_a_full_disk_keeps_the_last_checkpoint(star, finished, tmp_path, capsys, name, nth):
    no_room = "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    run = broken_run(star, tmp_path, name, nth, action=no_room)
    assert run.returncode == 1
    assert_one_line(run.stderr, tmp_path, "free some space")
    assert os.listdir(tmp_path) == ["checkpoint.npz"]
    classify(star, tmp_path, "--resume")
    assert "Resuming" in capsys.readouterr().out
    assert contents(tmp_path) == contents(finished)


def test_other_options_never_reuse_a_checkpoint(star, killed, tmp_path, capsys):
    out = shutil.copytree(killed, tmp_path / "out")
    assert polargmm("classify", star, "--out", out, *FLAGS, "--seed", 1, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "other inputs or options", "--overwrite")
    classify(star, out, "--seed", 1, "--resume", "--overwrite")
    classify(star, tmp_path / "fresh", "--seed", 1)
    assert contents(out) == contents(tmp_path / "fresh")


def test_a_result_is_redone_only_when_its_inputs_change(tmp_path, capsys):
    images = simulated().particles.images.copy()
    images[0] = np.nan
    star, out = write_set(tmp_path, simulated(), images), tmp_path / "out"

    def is_redone():
        capsys.readouterr()
        classify(star, out, "--resume", "--overwrite")
        return "already holds" not in capsys.readouterr().out

    assert is_redone() and (out / "rejected.star").exists()
    star.write_text(f"# the same particles\n{star.read_text()}")
    assert not is_redone()
    write_set(tmp_path, simulated())
    assert is_redone() and not (out / "rejected.star").exists()
    star.write_text(star.read_text().replace("opticsGroup1", "renamed"))
    assert is_redone()
    (out / "classes.mrcs").unlink()
    assert is_redone()


def test_a_checkpoint_serves_only_its_own_job_and_only_when_whole(tmp_path):
    path = tmp_path / "checkpoint.npz"
    Checkpoint(path, "a").save({"version": np.array(7)})
    assert Checkpoint(path, "a").load() == {"version": 7}
    assert Checkpoint(path, "b").load() is None
    path.write_bytes(path.read_bytes()[:-30])
    assert Checkpoint(path, "a").load() is None


def retouch(star):
    """Put a copy in the stack's place, with another label in its header."""
    stack = star.with_name("a.mrcs")
    data = stack.read_bytes()
    stack.unlink()
    stack.write_bytes(data[:300] + b"seen" + data[304:])
    return stack


@pytest.mark.parametrize("run", ["killed", "finished"])
def test_stacks_that_differ_in_path_and_time_are_judged_by_their_pixels(
    star, finished, run, request, tmp_path, capsys
):
    out = shutil.copytree(request.getfixturevalue(run), tmp_path / "out", symlinks=True)
    copy = shutil.copytree(star.parent, tmp_path / "copy") / star.name
    stack = retouch(copy)
    with open(stack, "r+b") as file:
        file.seek(-4 * 32 * 32 * 100, os.SEEK_END)
        pixel = file.read(4)
        file.seek(-4, os.SEEK_CUR)
        file.write(np.float32(0.123).tobytes())
        file.flush()
        assert polargmm("classify", copy, "--out", out, *FLAGS, "--resume") == 1
        assert_one_line(capsys.readouterr().err, "images that have changed")
        file.seek(-4, os.SEEK_CUR)
        file.write(pixel)
    result = classify(copy, out, "--resume")
    assert {"killed": "Resuming", "finished": "already holds"}[run] in capsys.readouterr().out
    assert_array_equal(result.particles.psi, load_result(finished / "result.npz").particles.psi)


def test_a_result_follows_its_stack_to_a_new_name(star, finished, tmp_path, monkeypatch):
    out = shutil.copytree(finished, tmp_path / "out", symlinks=True)
    shutil.copy(star.with_name("a.mrcs"), tmp_path / "b.mrcs")
    (tmp_path / "p.star").write_text(star.read_text().replace("@a.mrcs", "@b.mrcs"))
    monkeypatch.setattr(engine, "classify", lambda *_, **__: pytest.fail("the engine started"))
    classify(tmp_path / "p.star", out, "--resume")
    before, after = (read_star(f / "particles.star")["particles"] for f in (finished, out))
    assert_array_equal(after["rlnAnglePsi"], before["rlnAnglePsi"])
    assert after["rlnImageName"][0] == "000001@b.mrcs"


def test_images_in_another_order_are_other_images(star, finished, tmp_path, capsys):
    out = shutil.copytree(finished, tmp_path / "out", symlinks=True)
    text = star.read_text().replace("000001@", "x@").replace("000002@", "1@").replace("x@", "2@")
    (tmp_path / "p.star").write_text(text.replace("@a.mrcs", f"@{star.parent}/a.mrcs"))
    assert polargmm("classify", tmp_path / "p.star", "--out", out, *FLAGS, "--resume") == 1
    assert_one_line(capsys.readouterr().err, "images that have changed")


def test_two_jobs_cannot_share_a_folder(star, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(folder, "_LOCK_TRIES", 1)
    other_job = os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(other_job, fcntl.LOCK_EX)
    status = polargmm("classify", star, "--out", tmp_path, *FLAGS, "--overwrite")
    os.close(other_job)
    assert status == 1
    assert_one_line(capsys.readouterr().err, "another job")


def test_a_job_on_another_machine_is_seen_by_its_lock_on_a_file(star, tmp_path):
    """Of the two locks, only this one crosses NFS."""
    prelude = "from polargmm_scipion.job import folder; folder._LOCK_TRIES = 1"
    with open(tmp_path / ".lock", "w") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        run = process("classify", star, "--out", tmp_path, *FLAGS, prelude=prelude)
    assert_one_line(run.stderr, "another job")
    assert os.listdir(tmp_path) == [".lock"]
