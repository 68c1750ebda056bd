"""Simulate particles and classify them in a new Scipion project, with no window."""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import os
import shlex
import sys
from pathlib import Path

from . import headless


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default="demo", type=Path, help="where projects go (default: demo)"
    )
    parser.add_argument("--particles", type=int, default=3000, help="how many (default: 3000)")
    args = parser.parse_args()
    try:
        print(_run(args.folder.absolute(), args.particles))
    except (RuntimeError, OSError) as error:
        sys.exit(f"demo: error: {error}")


def _run(home: Path, count: int) -> str:
    if count < 1:
        raise RuntimeError(f"--particles is {count}; give a positive number")
    headless.configure(home)
    names = (f"demo{number}" for number in itertools.count(1))
    name = next(name for name in names if not (home / "projects" / name).exists())
    project = headless.create_project(name)
    with contextlib.redirect_stdout(io.StringIO()):
        template = headless.TEMPLATES / "demo.json.template"
        protocols = headless.load_template(project, template, particles=count)
    for protocol in protocols:
        print(f"Running '{protocol.getClassLabel(False)}' ...", flush=True)
        summary = headless.run(project, protocol).summary()
        print("  " + "\n".join(summary).replace("\n", "\n  "))

    result = protocols[1].getJob().out.absolute()
    return (
        f"\nGallery:  {result / 'classes.png'}\nReport:   {result / 'report.html'}\n"
        f"Open the project with:\n  {shlex.quote(str(_write_launcher(home)))} project {name}"
    )


def _write_launcher(home: Path) -> Path:
    """Write the `scipion3` command that an installation of Scipion would have."""
    path = home / "scipion3"
    folder, python = shlex.quote(str(home)), shlex.quote(os.path.dirname(sys.executable))
    path.write_text(
        "#!/bin/sh\n"
        "# Scipion starts its windows with the first python3 on the path.\n"
        f'export SCIPION_HOME={folder} SCIPION_USER_DATA={folder} PATH={python}:"$PATH"\n'
        'exec python3 -m scipion "$@"\n'
    )
    path.chmod(0o755)
    return path


if __name__ == "__main__":
    main()
