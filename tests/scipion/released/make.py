"""Write RELEASE.tar.xz: run `make.py RELEASE` with a checkout of that release as PYTHONPATH.

The releases are 0.1 (8a62e94), 0.2 (a2f374a) and 0.3 (f6b0291).

The project has a finished classification, selection and centering, and a stream that was stopped
after one fit and one update. From 0.3 on it also has a map, and the classification that it is from.
To keep it small, logs are left out and galleries and reports blanked.
The project's own path, which some files mention, is written as /project.
"""

import os
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

from polargmm_scipion import headless


def fill(project):
    from pyworkflow.object import Set

    from polargmm_scipion import protocols
    from tests.scipion.helpers import QUICK, new, new_input, output, run, simulated, wait_for

    simulation = simulated(16, count=60, views=2, snr=3)
    simulation.particles.images[7] = 0
    source = new_input(project, simulation)
    os.utime(source.get().getFileName(), (1e9, 1e9))  # an archive keeps whole seconds
    values = {"inputParticles": source, "numberOfClasses": 2, "components": 4, **QUICK}
    classified = run(project, protocols.ProtPolarGMMClassify2D, **values)
    classes = output(classified, "outputClasses")
    run(project, protocols.ProtPolarGMMSelectClasses, inputClasses=classes, classIds="2")
    run(project, protocols.ProtPolarGMMCenter, inputParticles=source, **QUICK)

    growing = new_input(project, simulation, count=40)
    particles, owner = growing.get(), growing.getObjValue()
    owner._updateOutputSet("outputParticles", particles, Set.STREAM_OPEN)
    pace = {"firstFit": 40, "updateSize": 5, "refitGrowth": 9, "pollSeconds": 0.1}
    values.update(inputParticles=growing, **pace)
    stream = new(project, protocols.ProtPolarGMMStream2D, **values)
    project.launchProtocol(stream)
    wait_for(project, stream, lambda: stream.hasAttribute("outputClasses"))
    particles.load()
    particles.enableAppend()
    for particle in source.get().iterItems(limit=(10, 40)):
        particles.append(particle)
    owner._updateOutputSet("outputParticles", particles, Set.STREAM_OPEN)
    wait_for(project, stream, lambda: "49 particles" in stream.summaryVar.get(""))
    project.stopProtocol(stream)


def add_map(project):
    from polargmm_scipion import protocols
    from tests.scipion.helpers import QUICK, new_input, output, run, simulated

    source = new_input(project, simulated(16, count=240, views=0, snr=3, ctf=True))
    os.utime(source.get().getFileName(), (1e9, 1e9))
    values = {"inputParticles": source, "numberOfClasses": 6, **QUICK}
    classes = output(run(project, protocols.ProtPolarGMMClassify2D, **values), "outputClasses")
    run(project, protocols.ProtPolarGMMReconstruct, inputClasses=classes, numberOfThreads=1)


def pack(folder, path):
    with tarfile.open(path, "w:xz") as archive:
        for file in sorted(folder.rglob("*")):
            if file.name in ("report.html", "classes.png"):
                file.write_bytes(bytes(file.stat().st_size))
            if file.suffix in (".star", ".json") and str(folder) in (text := file.read_text()):
                file.write_text(text.replace(str(folder), "/project"))
            if file.name in ("project.sqlite", "run.db"):
                with closing(sqlite3.connect(file, isolation_level=None)) as db:
                    db.execute("UPDATE Objects SET value = 'host' WHERE name LIKE '%.hostFullName'")
                    db.execute("VACUUM")
            if file.suffix not in (".stdout", ".stderr", ".log"):
                archive.add(file, file.relative_to(folder), recursive=False)


if __name__ == "__main__":
    release = sys.argv[1]
    target = Path(sys.argv[0]).absolute().with_name(f"{release}.tar.xz")
    with tempfile.TemporaryDirectory() as home:
        headless.configure(Path(home))
        project = headless.create_project("released")
        fill(project)
        if release not in ("0.1", "0.2"):
            add_map(project)
        project.closeMapper()
        pack(Path.cwd(), target)
