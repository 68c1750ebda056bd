"""How a command ends when it cannot finish: one line, a status, and no rank left waiting."""

from __future__ import annotations

import errno
import signal
import sys
import time
import traceback
from typing import Callable, NoReturn

from ..errors import InputError
from ..job.ranks import abort_ranks, launched
from ..job.signals import on_stop
from .memory import explain_lack_of_memory, is_lack_of_memory


class _Stopped(BaseException):
    """A signal asked the process to end. Unlike the default action, this runs the clean-up."""


def reporting_failure(command: Callable[[], None], is_job: bool) -> int:
    """Run the command and return its exit status. Only a job has a cache, and can be resumed."""
    try:
        with on_stop(_stop):
            command()
    except InputError as error:
        return _fail(str(error))
    except _Stopped as stop:
        return _fail(f"stopped by {signal.Signals(stop.args[0]).name}", 128 + stop.args[0])
    except Exception as error:
        if is_lack_of_memory(error):
            return _fail(explain_lack_of_memory(is_job))
        if isinstance(error, OSError):
            return _fail(_explain(error, is_job))
        traceback.print_exc()
        return _fail(f"a fault in PolarGMM: {error!r}; please report it with the lines above")
    return 0


def _fail(message: str, status: int = 1) -> int:
    rank, size = launched()
    if rank:
        # Most errors strike every rank alike. Then rank 0 reports and ends the job meanwhile.
        time.sleep(2)
        message = f"rank {rank} of {size}: {message}"
    line = message.replace("\n", "\\n").replace("\r", "\\r")
    print(f"polargmm: error: {line}", file=sys.stderr, flush=True)
    abort_ranks(status)
    return status


def _explain(error: OSError, is_job: bool) -> str:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    again = "run again with --resume" if is_job else "run again"
    remedy = f"free some space and {again}" if full else "check it and run again"
    where = f"{error.filename}: " if error.filename else ""
    return f"{where}{error.strerror or error}; {remedy}"


def _stop(number: int) -> NoReturn:
    raise _Stopped(number)
