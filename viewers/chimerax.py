"""Hand maps to ChimeraX, which the user installs."""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path
from typing import Sequence

from pwem.viewers.viewer_chimera import Chimera

from polargmm_scipion.errors import InputError

NAMES = "ChimeraX", "chimerax"  # in its own folder, and as its Linux packages link it
ADVICE = (
    "ChimeraX was not found. Install it from https://www.cgl.ucsf.edu/chimerax/ and put it on the "
    "PATH, or install Scipion's plugin scipion-em-chimera. Then restart Scipion."
)


def open_in_chimerax(files: Sequence[Path]) -> None:
    """Start it without a shell, which pwem's own viewer would let read the files' names."""
    paths = [str(file.absolute()) for file in files]
    for path in paths:
        if not os.path.isfile(path):
            raise InputError(f"{path} is missing; restart the run to write it again")
    program = _find_program()
    if program is None:
        raise InputError(f"{ADVICE} Any program for MRC maps opens these:\n\n" + "\n".join(paths))
    try:
        subprocess.Popen(
            [program, *paths],
            stdin=subprocess.DEVNULL,
            env=Chimera.getEnviron(),
            start_new_session=True,  # it outlasts Scipion's terminal
        )
    except OSError as error:
        raise InputError(f"{program} did not start: {error.strerror}") from None


def _find_program() -> str | None:
    """Look where Scipion is told that it is, and then on the PATH."""
    homes = os.environ.get("CHIMERA_HOME"), Chimera.getHome()
    folders = [os.path.join(home, "bin") for home in homes if home]
    for folder in (*folders, *os.get_exec_path()):
        for name in NAMES:
            if program := shutil.which(name, path=folder):
                return program
    return None
