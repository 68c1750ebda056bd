"""A project that a release wrote opens whole, and its runs continue. See released/make.py."""

import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from pwem import Domain
from pyworkflow.object import Set
from pyworkflow.project import Project

from polargmm_scipion import protocols
from polargmm_scipion.convert.export import export_particles
from polargmm_scipion.viewers.results import PolarGMMViewer

from .helpers import id_of, members, new, output, resume


@pytest.fixture(params=["0.1", "0.2", "0.3"])
def release(request):
    return request.param


@pytest.fixture
def released(release, project, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("released") / f"{release}.tar.xz") as archive:
        archive.extractall(
            tmp_path, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {})
        )
    monkeypatch.chdir(tmp_path)
    opened = Project(Domain, str(tmp_path))
    opened.load()
    yield opened
    opened.closeMapper()


def run_of(project, name):
    """Return the first run of this kind."""
    runs = [run for run in project.getRuns() if run.getClassName() == f"ProtPolarGMM{name}"]
    return min(runs, key=lambda run: run.getObjId())


def stamps(protocol):
    return {file: file.stat().st_mtime_ns for file in protocol.getJob().out.iterdir()}


def test_every_run_opens_with_its_outputs_and_its_form(release, released):
    sizes = {"Classify2D": 59, "Center": 59, "Stream2D": 49}
    for name, size in sizes.items():
        protocol = run_of(released, name)
        assert len(list(protocol.outputParticles)) == size and len(protocol.outputRejected) == 1
        assert f"{size} particles" in protocol.summary()[0] and protocol.validate() == []
    selection = run_of(released, "SelectClasses")
    assert selection.summary()[0].startswith(f"Kept {len(selection.outputParticles)} particles")
    assert selection.validate() == [] and selection._chosenIds() == [2]
    assert run_of(released, "Center").getEnumText("method") == (
        "em" if release == "0.1" else "classes"
    )

    classes = output(run_of(released, "Classify2D"), "outputClasses")
    newer = new(released, protocols.ProtPolarGMMSelectClasses, inputClasses=classes, verdict=1)
    newer.balance.set(1)
    assert newer.validate() == [] and newer._chosenIds() == [1, 2]


@pytest.mark.parametrize("name", ["gallery", "members", "power", "plot_views"])
def test_its_classes_open_in_the_viewers(master, released, name):
    classified = run_of(released, "Classify2D")
    viewer = PolarGMMViewer(project=released, protocol=classified)
    viewer.setProtocol(classified)
    viewer.formWindow = master
    (window,) = viewer._getVisualizeDict()[name](name)
    if name == "gallery":
        assert window.count.get() == "Keeping 2 of 2 classes, 59 of 59 particles (100%)"
    else:
        window.redraw()
        assert window.figure.axes
    window.close()


@pytest.mark.parametrize("name", ["Classify2D", "Center"])
def test_continue_keeps_a_finished_result(released, name):
    protocol = run_of(released, name)
    before = (
        stamps(protocol),
        [p.getTransform().getMatrixAsList() for p in protocol.outputParticles],
    )
    resume(released, protocol)
    protocol.outputParticles.close()
    after = stamps(protocol), [p.getTransform().getMatrixAsList() for p in protocol.outputParticles]
    assert after == before


@pytest.mark.parametrize("release", ["0.3"])
def test_a_map_opens_and_continue_keeps_it(released):
    protocol = run_of(released, "Reconstruct")
    summary = protocol.summary()
    assert "reliable" in summary[0] and protocol.validate() == []
    assert len(protocol.outputParticles) == protocol.getResult().particles.selected.sum() > 200
    assert protocol.outputVolume.getDim() == (16, 16, 16)
    assert "symmetry C1" in protocol.methods()[0]
    before = stamps(protocol)
    assert "already holds this run's result" in resume(released, protocol)
    assert stamps(protocol) == before
    assert protocol.summary()[0] == summary[0]


@pytest.mark.parametrize("release", ["0.1"])
def test_an_export_stays_as_its_job_knows_it_unless_picks_are_asked_for(released):
    protocol = run_of(released, "Classify2D")
    star, particles = protocol.getJob().star, protocol.inputParticles.get()
    before = star.read_text()
    export_particles(particles, star)
    assert star.read_text() == before
    export_particles(particles, star, need_picks=True)
    assert "_rlnCoordinateX" in star.read_text()


def test_a_stopped_stream_continues_from_its_progress(released):
    stream = run_of(released, "Stream2D")
    done = stream.getProgress()
    assert (done.fit, done.fitted, done.final) == (1, 40, False)
    assert done.ids.tolist() == [id_of(row) for row in range(50)]
    assert not done.found.duplicate.any() and len(done.found.duplicate) == 50
    stored = members(stream.outputClasses)
    assert stored == {n: done.ids[done.found.labels == n - 1].tolist() for n in stored}

    particles = stream.inputParticles.get()
    stream.inputParticles.getObjValue()._updateOutputSet(
        "outputParticles", particles, Set.STREAM_CLOSED
    )
    resume(released, stream)
    assert os.path.basename(stream.getJob().folder) == "fit-002"  # a fresh start would be fit-001
    assert np.array_equal(stream.getProgress().ids, done.ids)
    assert sum(map(len, members(stream.outputClasses).values())) == 49
    assert stream.outputClasses.isStreamClosed() and stream.outputRejected.isStreamClosed()
