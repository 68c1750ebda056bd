"""A real SLURM with one node of four cores, in a network of its own that has only loopback."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import time

import pytest

from .sets import ENVIRONMENT
from .test_mpi import MPIRUN

CONFIGURATION = """\
ClusterName=polargmm
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}
TmpFS={home}
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/node.pid
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 State=IDLE
PartitionName=main Nodes={host} Default=YES
"""
#: Name look-ups fail on a machine whose only address is 127.0.0.1.
NETWORK = "ip link set lo up && ip address add 127.1.0.1/8 dev lo && echo up && exec cat"
#: The node's cores are not this machine's, so the job is told that it may run on many.
COMMAND = """
import os, sys
os.sched_getaffinity = lambda _: set(range(64))
{prelude}
from polargmm_scipion.cli import main
sys.exit(main())
"""


def wait_for(condition):
    """The limit only prevents a hang."""
    assert any(condition() or time.sleep(0.2) for _ in range(600))


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Return a function that runs a command on the cluster."""
    if subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("SLURM's daemons and a private network need root")
    home = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
    env = {**os.environ, **ENVIRONMENT, "SLURM_CONF": str(home / "slurm.conf")}
    env["OMPI_MCA_oob_tcp_if_include"] = "lo"
    env["OMPI_MCA_btl_vader_backing_directory"] = env["OMPI_MCA_orte_tmpdir_base"] = str(home)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "--net", "sh", "-c", NETWORK], **pipes) as network:
        assert network.stdout.readline() == b"up\n"
        inside = ["nsenter", f"--net=/proc/{network.pid}/ns/net"]

        def run(*words):
            options = {"capture_output": True, "encoding": "utf-8", "timeout": 120}
            return subprocess.run([*inside, *map(str, words)], env=env, cwd=home, **options)

        def start(name, *words):
            command = [*inside, f"/usr/sbin/{name}", *words]
            daemons.append(subprocess.Popen(command, env=env, cwd=home))

        daemons = []
        try:
            run("/usr/sbin/mungekey", "--create", f"--keyfile={home}/munge.key")
            files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
            start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
            wait_for((home / "munge.pid").exists)
            start("slurmctld", "-D")
            start("slurmd", "-D")
            wait_for(lambda: run("sinfo", "--noheader", "--format=%t").stdout == "idle\n")
            yield run
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


def center(star, out, prelude=""):
    words = "center", star, "--out", out, "--method=em", "--iterations=1", "--diameter=180"
    return [sys.executable, "-c", COMMAND.format(prelude=prelude), *map(str, words)]


def resources(out):
    record = json.loads((out / "run.json").read_text())
    return record["ranks"], record["threads"]


@pytest.mark.parametrize(
    "mpi, prelude",
    [("none", ""), ("pmi2", ""), ("pmix", "sys.modules['mpi4py'] = None")],
    ids=["plain", "pmi2", "no mpi4py"],
)
def test_of_tasks_that_mpi_cannot_join_one_runs_and_none_fails(slurm, star, tmp_path, mpi, prelude):
    # The node writes the output, for under load srun may fail at "io init" and relay nothing.
    files = f"--output={tmp_path}/%t.out", f"--error={tmp_path}/%t.err"
    options = "--quiet", "-n2", "-K", f"--mpi={mpi}", *files
    run = slurm("srun", *options, *center(star, tmp_path, prelude))
    out, errors = (
        "".join((tmp_path / f"{task}.{kind}").read_text() for task in (0, 1))
        for kind in ("out", "err")
    )
    complaints = [line for line in run.stderr.splitlines() if not re.search("io.init", line)]
    assert (run.returncode, complaints, errors) == (0, [], "")
    assert out.count("Running as one process") == out.count("Finished") == 1
    assert resources(tmp_path) == (1, 2)


def test_tasks_with_pmix_are_one_job(slurm, star, tmp_path):
    run = slurm("srun", "-n2", "-c2", "--mpi=pmix", *center(star, tmp_path))
    assert run.returncode == 0, run.stderr
    assert resources(tmp_path) == (2, 2)


@pytest.mark.parametrize("tasks, launcher, expected", [(3, [], (1, 3)), (2, MPIRUN, (2, 1))])
def test_a_batch_job_keeps_to_its_cores_and_logs_plain_lines(
    slurm, star, tmp_path, tasks, launcher, expected
):
    script, log = tmp_path / "job.sh", tmp_path / "job.log"
    script.write_text(f"#!/bin/sh\n{shlex.join([*launcher, *center(star, tmp_path / 'out')])}\n")
    job = slurm("sbatch", f"-n{tasks}", "--parsable", f"--output={log}", script).stdout.strip()
    wait_for(lambda: not slurm("squeue", "--noheader", f"--jobs={job}", "--states=PD,R").stdout)
    text = log.read_bytes()
    assert b"Finished" in text and b"\x1b" not in text and b"\r" not in text
    assert resources(tmp_path / "out") == expected
