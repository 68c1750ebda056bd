"""How many cores a process may keep busy: what it is bound to, and what it was granted."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Iterator

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def available_cores(sharing_cores: int = 1, sharing_host: int = 1) -> int:
    """Return the least that the binding, SLURM and the cgroups' CPU quotas allow.

    The arguments count the MPI ranks, this one included, that are bound to the same cores and
    that run on the same machine.
    """
    limits = [len(bound_cores()) // sharing_cores]
    limits += [math.ceil(quota) // sharing_host for quota in _quotas()]
    for name, sharing in (("SLURM_CPUS_PER_TASK", 1), ("SLURM_CPUS_ON_NODE", sharing_host)):
        granted = os.environ.get(name, "")
        if granted.isdecimal() and int(granted):
            limits.append(int(granted) // sharing)
    return max(1, min(limits))


def bound_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _quotas() -> Iterator[float]:
    """Yield the quota, in cores, of each cgroup above this process that has one."""
    for line in _words(_MEMBERSHIP, "\n"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            root = _CGROUPS
            names = ["cpu.max"]
        elif "cpu" in controllers.split(","):  # version 1
            root = _CGROUPS / "cpu"
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group as the root, and the rest of the path not at all.
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            words = [word for name in names for word in _words(root / folder / name)]
            if len(words) == 2 and all(word.isdecimal() for word in words):  # not "max" or -1
                yield int(words[0]) / int(words[1])


def _words(path: Path, separator: str | None = None) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).strip().split(separator)
    except OSError:
        return []
