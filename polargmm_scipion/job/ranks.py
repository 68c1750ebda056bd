"""The processes that a launcher such as mpirun started for one job."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

#: The variables for a process's rank and the number of ranks: Open MPI, MVAPICH, MPICH, srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_MPIRUNS = "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "MPI_LOCALRANKID"
_INTERACTIVE_STEP = "4294967290"  # the id of the step in which salloc starts its shell


def launched() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, without starting MPI."""
    if _by_slurm() and _in_slurm_shell():
        return 0, 1
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def is_relayed() -> bool:
    """Tell whether a launcher passes the output on. It may pose as a terminal, and write a file."""
    if _by_slurm():
        return not _in_slurm_shell() and "SLURM_PTY_PORT" not in os.environ
    return any(name in os.environ for name in _MPIRUNS)


def abort_ranks(status: int) -> None:
    """End every rank of the job, if MPI is running. The others would wait for this one for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and launched()[1] > 1 and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(status)


@dataclass(frozen=True)
class Ranks:
    """This process's place in the job. Only the leader prints and writes."""

    comm: Any = None  # an mpi4py communicator; None for a single process
    idle: int = 0  # tasks that srun started beside this one, which MPI cannot reach

    @classmethod
    def join(cls) -> Ranks | None:
        """Return None for a task that has nothing to do. It ends well, or srun might kill all."""
        rank, size = launched()
        if size == 1:
            return cls()
        try:
            return cls(_world(size))
        except InputError:
            if not _by_slurm():
                raise
            return None if rank else cls(idle=size - 1)

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    @property
    def leads(self) -> bool:
        return self.comm is None or self.comm.rank == 0

    def broadcast(self, value: Any) -> Any:
        """Return the leader's value on every rank."""
        return value if self.comm is None else self.comm.bcast(value)

    def gather(self, value: Any) -> list[Any]:
        """Return the other ranks' values on the leader, and nothing on those."""
        values = None if self.comm is None else self.comm.gather(value)
        return values[1:] if values else []

    def cores(self) -> int:
        """Return this rank's share of the cores that it may run on."""
        # Not at the top: the command limits BLAS's threads before anything loads NumPy.
        from ..engine.parallel.cores import available_cores, bound_cores

        host, mine = socket.gethostname(), bound_cores()
        places = [(host, mine)] if self.comm is None else self.comm.allgather((host, mine))
        neighbours = [cores for other, cores in places if other == host]
        return available_cores(sum(bool(mine & cores) for cores in neighbours), len(neighbours))


def _world(size: int) -> Any:
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: it found no MPI library
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{size} MPI ranks need mpi4py ({cause}); "
            "install it with pip install mpi4py, or run one process with --threads"
        ) from None
    if not MPI.Is_initialized():
        if _by_slurm() and not _can_start_under_srun(MPI.Get_library_version()):
            raise InputError("this MPI cannot join srun's tasks; use srun --mpi=pmix")
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == size:
        return MPI.COMM_WORLD
    raise InputError(
        f"{size} ranks were started but mpi4py sees {MPI.COMM_WORLD.size}; "
        "start them with the mpirun of the MPI library that mpi4py uses"
    )


def _by_slurm() -> bool:
    """Tell whether SLURM made this process's rank, and no mpirun within the allocation."""
    size = os.environ.get("SLURM_STEP_NUM_TASKS")
    is_step = size is not None and os.environ.get("PMI_SIZE", size) == size
    return is_step and not any(name in os.environ for name in _MPIRUNS)


def _in_slurm_shell() -> bool:
    """A command typed into the shell of salloc or `srun --pty` inherits that shell's rank."""
    if os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    # The tasks of an srun that was typed into that shell inherit the port, but not the terminal.
    return os.environ.get("SLURM_PROCID") == "0" and _has_terminal()


def _can_start_under_srun(library: str) -> bool:
    """Open MPI aborts the process unless srun serves PMIx, or a PMI that it was built for."""
    if "Open MPI" not in library or "PMIX_RANK" in os.environ:
        return True
    try:
        built = subprocess.run(["ompi_info", "--parsable"], capture_output=True, check=False).stdout
    except OSError:
        return False
    return b":pmix:s1:" in built or (b":pmix:s2:" in built and "PMI_FD" in os.environ)


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
