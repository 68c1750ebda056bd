"""What to tell a user who runs out of memory, above all under `ulimit -v`, as many queues set."""

from __future__ import annotations

import resource

from ..errors import InputError

#: About the bytes of address space that 300 small images needed on two threads. With less, the
#: compiler's library may abort the process, which leaves no chance to explain.
_SMALLEST_JOB = 600e6
#: How a library that cannot be loaded, and any other call to the system, say that memory is short.
_SIGNS = "failed to map segment", "cannot map zero-fill pages", "Cannot allocate memory"
_RAISE_THE_LIMIT = "raise the limit or ask the queue for more memory"
_NEED_LESS = "lower --cache-gb or --threads, or bin the particles"


def check_memory_limit() -> None:
    """Refuse to start a job under a limit that leaves it no room."""
    limit = _limit()
    if limit is not None and limit < _SMALLEST_JOB:
        raise InputError(
            f"{_named(limit)} is too low, as even a small job needs "
            f"{_SMALLEST_JOB / 1e6:.0f} MB; {_RAISE_THE_LIMIT}"
        )


def is_lack_of_memory(error: BaseException) -> bool:
    """Look also at what led to the error, because libraries wrap it in their own guesses."""
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in _SIGNS):
        return True
    if "can't start new thread" in str(error):  # which a limit on processes also causes
        return _limit() is not None
    cause = error.__cause__ or error.__context__
    return cause is not None and is_lack_of_memory(cause)


def explain_lack_of_memory(is_job: bool) -> str:
    limit = _limit()
    if limit is None:
        return f"out of memory; {_NEED_LESS if is_job else 'run it where there is more'}"
    remedy = f"{_RAISE_THE_LIMIT}, or {_NEED_LESS}" if is_job else _RAISE_THE_LIMIT
    return f"out of memory under {_named(limit)}; {remedy}"


def _limit() -> int | None:
    """Return the bytes of address space that this process may use, if they are limited."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if limit == resource.RLIM_INFINITY else limit


def _named(limit: int) -> str:
    return f"the memory limit of {limit / 1e6:,.0f} MB (ulimit -v)"
