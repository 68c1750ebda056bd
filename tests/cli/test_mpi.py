"""Real Open MPI, with two ranks on this machine."""

import json
import os
import shutil
import signal

import numpy as np

from polargmm_scipion.io import load_result
from polargmm_scipion.job.checkpoint import Checkpoint
from polargmm_scipion.job.checksums import UNREAD

from .sets import FLAGS, NO_REPORT, TRAP, classify, contents, polargmm, process, purity, simulated

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-np", "2"]
#: A prelude. The leader notes none of its reads, so it has only the other rank's checksums.
HEEDLESS_LEADER = """
import os
from polargmm_scipion.job import runner
def read(checksums, rows, read=runner.Checksums.read):
    assert len(rows) <= 120, "the other rank's half is being read again"
    read(checksums, rows)
if os.environ["OMPI_COMM_WORLD_RANK"] == "0":
    runner.Checksums._note = lambda *_: None
    runner.Checksums.read = read
runner.CHECKPOINT_SECONDS = 1e9
"""


def on_two_ranks(star, out, *flags, prelude=""):
    words = "classify", star, "--out", out, *FLAGS[:-1], *flags
    return process(*words, prelude=NO_REPORT + prelude, launcher=MPIRUN)


def errors(run):
    assert run.returncode != 0 and "Traceback" not in run.stderr
    return [line for line in run.stderr.splitlines() if line.startswith("polargmm: error")]


def test_two_ranks_do_one_job_and_resume_it(star, finished, tmp_path, no_report):
    run = on_two_ranks(star, tmp_path / "whole", prelude=HEEDLESS_LEADER)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Finished") == 1
    record = json.loads((tmp_path / "whole/run.json").read_text())
    assert (record["ranks"], record["threads"]) == (2, max(1, len(os.sched_getaffinity(0)) // 2))
    assert record["pixels"] == json.loads((finished / "run.json").read_text())["pixels"]
    labels = load_result(tmp_path / "whole/result.npz").particles.labels
    assert labels.min() == 0 and purity(labels, simulated(ctf=True).views) > 0.95

    kill = f"os.kill(os.getpid(), {int(signal.SIGKILL)})"
    trap = HEEDLESS_LEADER + TRAP.format(name="checkpoint.npz", nth=4, action=kill)
    assert on_two_ranks(star, tmp_path / "broken", prelude=trap).returncode != 0
    marks, _ = Checkpoint(tmp_path / "broken/checkpoint.npz", "").read()
    assert np.count_nonzero(marks["checksums"] != UNREAD) >= 120
    alone = shutil.copytree(tmp_path / "broken", tmp_path / "alone")
    assert purity(classify(star, alone, "--resume").particles.labels, labels) > 0.95
    assert "Resuming" in on_two_ranks(star, tmp_path / "broken", "--resume").stdout
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_two_ranks_centre_as_one_does(star, tmp_path):
    words = "center", star, "--method=em", "--diameter=180", "--out"
    assert process(*words, tmp_path / "two", launcher=MPIRUN).returncode == 0
    assert polargmm(*words, tmp_path / "one") == 0
    one, two = (np.load(tmp_path / name / "origins.npy") for name in ("one", "two"))
    np.testing.assert_allclose(two, one, atol=0.05)


def test_a_failing_rank_ends_the_job(star, tmp_path):
    prelude = """
import os
from polargmm_scipion.io.mrc import MrcStack
def fail(stack, indices):
    raise OSError(5, "Input/output error", str(stack.path))
if os.environ["OMPI_COMM_WORLD_RANK"] == "1":
    MrcStack.read = fail
"""
    (line,) = errors(on_two_ranks(star, tmp_path, prelude=prelude))
    assert "rank 1 of 2" in line and "a.mrcs: Input/output error" in line
    assert not (tmp_path / "particles.star").exists()


def test_a_refusal_on_the_first_rank_ends_the_job(star, finished):
    (line,) = errors(on_two_ranks(star, finished))
    assert "--overwrite" in line


def test_several_ranks_need_mpi4py(star, tmp_path):
    run = on_two_ranks(star, tmp_path, prelude="import sys; sys.modules['mpi4py'] = None")
    assert "2 MPI ranks need mpi4py" in errors(run)[0]
    assert not list(tmp_path.iterdir())
