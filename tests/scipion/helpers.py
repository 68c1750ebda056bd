"""Inputs for the Scipion tests, and checks made with Scipion's and Xmipp's own code."""

import itertools
import os
import time
from pathlib import Path

import mrcfile
import numpy as np
from pwem import emlib
from pwem.emlib.image import ImageHandler
from pwem.objects import Acquisition, Coordinate, CTFModel, Particle
from pwem.protocols import ProtImportParticles
from pyworkflow.object import Float, Pointer
from pyworkflow.protocol import MODE_RESUME

from polargmm_scipion import headless
from polargmm_scipion.simulate import PHANTOM_FIELD, Recipe, phantom, simulate

#: What keeps a classification of these sets short.
QUICK = {"particleDiameter": 190, "maxShift": 25, "numberOfThreads": 1}


def simulated(box=32, **recipe):
    recipe = {"count": 150, "views": 3, "snr": 1.0, "max_shift": 20, "jitter": 0, **recipe}
    return simulate(phantom(box), PHANTOM_FIELD / box, Recipe(**recipe))


def id_of(row):
    """The tests' ids have gaps."""
    return 3 * row + 2


def row_of(particle):
    return (particle.getObjId() - 2) // 3


def make_particles(stack, simulation):
    """Write the images and yield a particle for each, with all that an extraction leaves on it."""
    images = simulation.particles.images
    with mrcfile.new_mmap(stack, images.shape, mrc_mode=2) as file:
        file.data[:] = images
        file.set_image_stack()
    ctf = simulation.particles.ctf
    for row in range(len(simulation.particles)):
        particle = Particle(location=(row + 1, str(stack)), objId=id_of(row))
        particle.setMicId(1 + row // 10)
        particle.setCoordinate(Coordinate(x=100 + 300 * (row % 10), y=500 - row))
        particle.getCoordinate().setMicId(1 + row // 10)
        particle.getCoordinate().setMicName(f"mic{1 + row // 10}.mrc")
        particle._xmipp_zScore = Float(row / 8)
        if ctf is not None:
            one = ctf.take(np.array([row]))
            defocus = {"defocusU": one.defocus_u[0], "defocusV": one.defocus_v[0]}
            particle.setCTF(CTFModel(**defocus, defocusAngle=one.defocus_angle[0]))
        yield particle


def new_input(project, simulation, edit=None, name="stack.mrcs", count=None):
    """Return a pointer to a set of these particles. `edit(set, particle)` may change each."""
    owner = project.newProtocol(ProtImportParticles)
    project.saveProtocol(owner)
    owner.makePathsAndClean()
    particles = owner._createSetOfParticles()
    particles.setSamplingRate(simulation.pixel_size)
    particles.setHasCTF(simulation.particles.ctf is not None)
    particles.setAcquisition(
        Acquisition(magnification=1e4, voltage=300, sphericalAberration=2.7, amplitudeContrast=0.1)
    )
    made = make_particles(owner._getExtraPath(name), simulation)
    for particle in itertools.islice(made, count):
        if edit:
            edit(particles, particle)
        particles.append(particle)
    owner._defineOutputs(outputParticles=particles)
    owner.setFinished()
    owner._store()
    return output(owner, "outputParticles")


def output(protocol, name):
    return Pointer(protocol, extended=name)


def new(project, kind, **values):
    """Return a protocol whose form has these values and pointers."""
    pointers = {name: value for name, value in values.items() if isinstance(value, Pointer)}
    protocol = project.newProtocol(kind, **{n: v for n, v in values.items() if n not in pointers})
    for name, pointer in pointers.items():
        getattr(protocol, name).set(pointer.getObjValue())
        getattr(protocol, name).setExtended(pointer.getExtended())
    return protocol


def run(project, kind, **values):
    return headless.run(project, new(project, kind, **values))


def resume(project, protocol):
    """Press Continue, and return the new part of the log."""
    log = Path(protocol.getStdoutLog())
    start = log.stat().st_size if log.exists() else 0
    protocol.runMode.set(MODE_RESUME)
    project.launchProtocol(protocol, wait=True, force=True)  # even if other runs follow it
    assert protocol.isFinished(), protocol.getErrorMessage()
    return log.read_bytes()[start:].decode()


def touch(*files):
    for file in files:
        os.utime(file, (os.path.getmtime(file) + 100,) * 2)


def has_failed(project, protocol):
    """Look twice, as Scipion takes another plugin's run for dead if it ends during a look."""
    for _ in range(2):
        protocol.lastUpdateTimeStamp.set(None)  # or Scipion may skip reading the run's database
        project._updateProtocol(protocol)
        if not protocol.isFailed():
            return False
    return True


def wait_for(project, protocol, condition):
    """Follow a running protocol until `condition()` holds. The limit only prevents a hang."""
    for _ in range(2400):
        failed = has_failed(project, protocol)
        assert not failed, protocol.getErrorMessage() + Path(protocol.getStderrLog()).read_text()
        if condition():
            return
        time.sleep(0.25)
    raise AssertionError(f"{protocol.getRunName()} is still {protocol.getStatus()}")


def members(classes):
    """Map each class's id to the ids of its particles."""
    classes.close()  # a protocol may have replaced the file
    return {item.getObjId(): [particle.getObjId() for particle in item] for item in classes}


def purity(classes, views):
    """Return the share of the particles that are of the commonest view in their class."""
    groups = [views[(np.array(ids) - 2) // 3] for ids in members(classes).values()]
    return sum(np.bincount(group + 1).max() for group in groups) / sum(map(len, groups))


def pixels(image):
    return ImageHandler().read(image).getData().copy()


def xmipp_metadata(particles):
    """Export particles with the Xmipp plugin's converter."""
    from pwem.constants import ALIGN_2D
    from xmipp3.convert import particleToRow

    metadata = emlib.MetaData()
    for particle in particles:
        row = emlib.metadata.Row()
        particleToRow(particle, row, alignType=ALIGN_2D)
        row.writeToMd(metadata, metadata.addObject())
    return metadata


def xmipp_average(metadata):
    """Return the mean of the images as Xmipp's `readApplyGeo` aligns them."""
    image, aligned = emlib.Image(), []
    for row in metadata:
        image.readApplyGeo(metadata, row)
        aligned.append(image.getData().copy())
    return np.mean(aligned, axis=0)


def correlation(first, second):
    """Correlate two images within the particle's disc."""
    box = len(first)
    inside = np.hypot(*(np.indices((box, box)) - box // 2)) < 0.33 * box
    return np.corrcoef(first[inside], second[inside])[0, 1]
