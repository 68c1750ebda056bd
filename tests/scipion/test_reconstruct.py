"""The protocol that makes a 3D map, from its template, and its viewer."""

import json
import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from pwem import Domain
from pwem.constants import ALIGN_PROJ
from pyworkflow.object import Integer
from pyworkflow.viewer import DESKTOP_TKINTER
from relion.convert import writeSetOfParticles

from polargmm_scipion.io.archive import flatten, save_archive
from polargmm_scipion.plots.reconstruction import PLOTS
from polargmm_scipion.protocols import ProtPolarGMMClassify2D, ProtPolarGMMReconstruct
from polargmm_scipion.viewers import PolarGMMMapViewer

from ..engine.sets import correlation
from .helpers import QUICK, new, new_input, output, resume, run, simulated
from .test_chaining import run_template
from .test_windows import opened


@pytest.fixture(scope="module")
def protocol(project):
    simulation = simulated(count=600, views=0, ctf=True, junk=0.1)
    return run_template(project, "clean-and-map", simulation, classes=12)[-1]


def test_relion_rebuilds_the_volume_from_the_particles_that_scipion_exports(protocol):
    volume, particles = protocol.outputVolume, protocol.outputParticles
    assert particles.hasAlignmentProj() and particles.hasCTF()
    assert 520 < len(particles) < 560 and len(particles) + len(protocol.outputRejected) == 600
    assert volume.getSamplingRate() == pytest.approx(particles.getSamplingRate())
    assert "The map is reliable" in protocol.summary()[0]
    writeSetOfParticles(particles, "posed.star", alignType=ALIGN_PROJ)
    command = "relion_reconstruct --i posed.star --o posed.mrc --ctf"
    subprocess.run(command.split(), check=True, capture_output=True)
    for name in (volume.getFileName(), *volume.getHalfMaps(asList=True)):
        assert correlation(mrcfile.read(name), mrcfile.read("posed.mrc")) > 0.85


@pytest.mark.parametrize("name", [plot.__name__ for plot in PLOTS.values()])
def test_each_plot_opens(master, project, protocol, name):
    assert Domain.findViewers(protocol, DESKTOP_TKINTER)[0] is PolarGMMMapViewer
    viewer = PolarGMMMapViewer(project=project, protocol=protocol)
    viewer.setProtocol(protocol)
    viewer.formWindow = master
    (window,) = viewer._getVisualizeDict()[name](name)
    assert np.asarray(opened(window).canvas.buffer_rgba()).std() > 5
    window.close()


def test_the_options_of_the_classification_are_taken_over_and_its_doubts_shown(project):
    def put_in_tube(particles, particle):
        particle._rlnHelicalTubeID = Integer(1)

    simulation = simulated(16, count=240, views=0, snr=3, ctf=True)
    classified = run(
        project,
        ProtPolarGMMClassify2D,
        inputParticles=new_input(project, simulation, put_in_tube),
        numberOfClasses=6,
        correctCtf=False,
        duplicateDistance=0,
        **QUICK,
    )
    classes = output(classified, "outputClasses")
    mapped = run(project, ProtPolarGMMReconstruct, inputClasses=classes, numberOfThreads=1)
    out = mapped.getJob().out
    record = json.loads((out / "run.json").read_text())
    assert record["ctf_corrected"] is False and record["settings"]["duplicate_distance"] == 0
    assert mapped.outputParticles.hasCTF()

    told = {"repairs": np.array(["Mended 3 pixels."]), "doubts": np.array(["Odd defocus."])}
    result = replace(mapped.getResult(), **told)
    save_archive(out / "reconstruction.npz", "reconstruction", flatten(result))
    resume(project, mapped)
    assert {"Mended 3 pixels.", "*Warning:* Odd defocus."} <= set(mapped.summary())


def test_the_form_refuses_what_cannot_work(project, classified):
    classes = output(classified, "outputClasses")
    for values, words in [
        ({"symmetry": "X"}, "give Cn"),
        ({"classIds": "77"}, "no class 77"),
        ({"molecule": 0}, "no molecule 0"),
        ({"duplicateDistance": -1}, "give a value from 0"),
    ]:
        form = new(project, ProtPolarGMMReconstruct, inputClasses=classes, **values)
        assert words in form.validate()[0]
