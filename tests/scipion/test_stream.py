"""A set that grows while it is classified."""

import numpy as np
from pwem.objects import Micrograph
from pwem.protocols import ProtExtractCoords
from pyworkflow.object import Set
from pyworkflow.protocol import MODE_RESUME

from polargmm_scipion import headless
from polargmm_scipion.protocols import (
    ProtPolarGMMClassify2D,
    ProtPolarGMMSelectClasses,
    ProtPolarGMMStream2D,
)

from .helpers import (
    QUICK,
    id_of,
    make_particles,
    members,
    new,
    new_input,
    output,
    purity,
    run,
    simulated,
    wait_for,
)


def follow(project, stream, owner, count):
    """Launch Scipion's own streaming extraction of coordinates on the stream's particles."""
    micrographs = owner._createSetOfMicrographs()
    micrographs.setSamplingRate(stream.outputParticles.getSamplingRate())
    for number in range(1, count + 1):
        micrograph = Micrograph(location=stream.outputParticles.getFirstItem().getLocation())
        micrograph.setMicName(f"mic{number}.mrc")
        micrographs.append(micrograph)
    stream.outputParticles.close()
    owner._defineOutputs(outputMicrographs=micrographs)
    owner._store()
    consumer = new(
        project,
        ProtExtractCoords,
        inputParticles=output(stream, "outputParticles"),
        inputMicrographs=output(owner, "outputMicrographs"),
    )
    project.launchProtocol(consumer)
    return consumer


def test_refits_start_afresh_only_if_the_number_of_classes_is_left_to_the_data(project):
    stream = new(project, ProtPolarGMMStream2D)
    assert stream._refitReferences(1) is None and "--classes" not in " ".join(stream._options())
    stream.numberOfClasses.set(4)
    assert stream._refitReferences(1).match("fit-001/result/model.npz")


def test_a_stream_with_a_late_view_a_restart_and_a_consumer(project):
    simulation = simulated(count=240)
    order = np.argsort(simulation.views == 2, kind="stable")
    views, images = simulation.views[order], simulation.particles.images
    images[:] = images[order]
    assert 2 not in views[:120]
    source = new_input(project, simulation, count=0)
    particles, owner = source.get(), source.getObjValue()
    waiting = make_particles(owner._getExtraPath("arriving.mrcs"), simulation)

    def grow(total, state=Set.STREAM_OPEN):
        particles.load()
        particles.enableAppend()
        while len(particles) < total:
            particles.append(next(waiting))
        owner._updateOutputSet("outputParticles", particles, state)

    def published(total):
        def is_complete():
            classes = getattr(stream, "outputClasses", None)
            return classes is not None and sum(map(len, members(classes).values())) == total

        wait_for(project, stream, is_complete)
        classes = members(stream.outputClasses)
        assert sorted(sum(classes.values(), [])) == [id_of(row) for row in range(total)]
        assert purity(stream.outputClasses, views) > 0.95
        return classes

    grow(0)
    values = {"inputParticles": source, "numberOfClasses": 4, **QUICK}
    pace = {"firstFit": 80, "updateSize": 20, "refitGrowth": 2, "pollSeconds": 0.1}
    stream = new(project, ProtPolarGMMStream2D, **values, **pace)
    assert stream.validate() == []
    project.launchProtocol(stream)
    consumer = stream
    try:
        grow(90)
        first = published(90)
        assert stream.outputClasses.isStreamOpen()

        project.stopProtocol(stream)
        grow(120)
        stream.runMode.set(MODE_RESUME)
        project.launchProtocol(stream)
        assigned = published(120)
        assert all(set(ids) <= set(assigned[number]) for number, ids in first.items())
        assert stream.getJob().folder.name == "fit-001"

        consumer = follow(project, stream, owner, 24)
        wait_for(project, consumer, lambda: consumer.hasAttribute("outputCoordinates"))
        classes = output(stream, "outputClasses")
        snapshot = new(project, ProtPolarGMMSelectClasses, inputClasses=classes, minSize=1)
        assert "snapshot" in snapshot.warnings()[0]
        assert "snapshot" in headless.run(project, snapshot).summary()[-1]
        assert len(snapshot.outputParticles) == 120

        grow(230)
        published(230)  # pure only if the late view has got a class
        grow(240, Set.STREAM_CLOSED)
        wait_for(project, stream, stream.isFinished)
        wait_for(project, consumer, consumer.isFinished)
    finally:
        for protocol in (consumer, stream):
            if protocol.isActive():
                project.stopProtocol(protocol)
    assert consumer.outputCoordinates.getIdSet() == {id_of(row) for row in range(240)}
    assert stream.outputClasses.isStreamClosed() and stream.outputParticles.isStreamClosed()
    assert published(240) == members(run(project, ProtPolarGMMClassify2D, **values).outputClasses)
