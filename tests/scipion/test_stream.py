"""A set that grows while it is classified."""

import os
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import psutil
import pytest
from emfacilities.protocols import ProtDataCounter, ProtGoodClassesExtractor
from pwem.objects import Micrograph
from pwem.protocols import ProtExtractCoords
from pyworkflow.object import Set
from pyworkflow.protocol import MODE_RESUME, getProtocolFromDb

from polargmm_scipion import headless
from polargmm_scipion.convert.arrivals import Arrivals, Stacks
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.protocols import (
    ProtPolarGMMClassify2D,
    ProtPolarGMMSelectClasses,
    ProtPolarGMMStream2D,
)
from polargmm_scipion.simulate import PHANTOM_FIELD, Recipe, simulate
from polargmm_scipion.viewers.results import PolarGMMViewer

from .helpers import (
    QUICK,
    id_of,
    make_particles,
    members,
    new,
    new_input,
    output,
    run,
    simulated,
    touch,
    wait_for,
)

PACE = {"firstFit": 80, "updateSize": 20, "refitGrowth": 4, "pollSeconds": 0.1}


class Microscope:
    """Adds a simulation's particles to an open set, each batch in a stack of its own."""

    def __init__(self, project, simulation):
        self.source = new_input(project, simulation, count=0)
        self.owner = self.source.getObjValue()
        self._images = simulation.particles.images
        self._coming = make_particles(self.owner._getExtraPath("all.mrcs"), simulation)
        self.count = 0
        self.announce()

    def extract(self, total):
        """Write the next stack, and return its path. Nobody knows of it until it is announced."""
        stack = Path(self.owner._getExtraPath(f"to-{total}.mrcs"))
        mrcfile.write(stack, self._images[self.count : total])
        particles = self.source.get()
        particles.enableAppend()
        for index in range(total - self.count):
            particle = next(self._coming)
            particle.setLocation(index + 1, str(stack))
            particles.append(particle)
        self.count = total
        return stack

    def announce(self, state=Set.STREAM_OPEN):
        self.owner._updateOutputSet("outputParticles", self.source.get(), state)

    def add(self, total, state=Set.STREAM_OPEN):
        self.extract(total)
        self.announce(state)


def with_shells(count, rows):
    """Return a simulation of the phantom in which these rows show a hollow shell."""
    simulation = simulated(count=count)
    pixel_size = PHANTOM_FIELD / 32
    radii = np.linalg.norm(np.indices((32, 32, 32)) - 16, axis=0) * pixel_size
    shell = np.exp(-(((radii - 75) / 12) ** 2)).astype(np.float32)
    recipe = Recipe(count=len(rows), views=1, snr=1.0, max_shift=20)
    simulation.particles.images[rows] = simulate(shell, pixel_size, recipe).particles.images
    return simulation


def ids(start, stop):
    return {id_of(row) for row in range(start, stop)}


def stored_ids(items):
    return set(SetTable.of(items).read()["id"].tolist())


def published(project, stream, expected):
    """Wait until the classes hold these particles, each once, and return their members."""

    def listed():
        classes = members(stream.outputClasses) if stream.hasAttribute("outputClasses") else {}
        return sorted(sum(classes.values(), []))

    wait_for(project, stream, lambda: listed() == sorted(expected))
    return members(stream.outputClasses)


def kill(protocol):
    """Unlike Scipion's Stop, leave the outputs open, so that their followers go on waiting."""
    run = psutil.Process(protocol.getPid())
    for process in [run, *run.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    protocol.setPid(0)  # or the next launch would be taken for dead


def follow_selection(project, stream, owner, count):
    """Launch Scipion's own streaming extraction of coordinates on the stream's selection."""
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
        inputParticles=output(stream, "outputSelected"),
        inputMicrographs=output(owner, "outputMicrographs"),
    )
    project.launchProtocol(consumer)
    return consumer


def continue_all(project, protocol):
    """Press Scipion's "Continue all". Unlike "Continue", it takes up a finished follower again."""
    level = 0  # in the workflow that begins with this protocol
    assert project.launchWorkflow({protocol.getObjId(): [protocol, level]}, MODE_RESUME) == []


def counted_ids(project, counter):
    """Wait for the facilities' data counter to finish, and return the ids that it passed on."""
    touch(counter.inputImages.get().getFileName())  # it misses a write made while it reads
    wait_for(project, counter, counter.isFinished)
    return stored_ids(counter.outputSet)


def good_classes_extractor(project, stream, good):
    """Return the facilities' protocol and a function that takes one of its looks at the classes.

    Launched, it would sleep for a minute after each. Like a launched one, it has its own copy of
    the stream.
    """
    copy = getProtocolFromDb(project.path, stream.getDbPath(), stream.getObjId())
    classes = output(copy, "outputClasses")
    extractor = new(
        project, ProtGoodClassesExtractor, inputClasses=classes, mode=1, inputGoodListIds=str(good)
    )
    project.saveProtocol(extractor)
    extractor.makePathsAndClean()
    extractor._createPlots = lambda: None
    extractor.initialStep()
    extractor.selectGoodClasses()

    def look():
        classes = extractor._loadInputClassesSet()
        extractor.isStreamClosed = classes.getStreamState()
        extractor.extractElements(classes)
        classes.close()

    return extractor, look


@pytest.fixture(scope="module")
def night(project):
    """Returns the finished stream, and what was seen on the way."""
    microscope = Microscope(project, with_shells(360, range(220, 330)))
    values = {"inputParticles": microscope.source, "numberOfClasses": 4, **QUICK}
    stream = new(project, ProtPolarGMMStream2D, **values, **PACE, stackSeconds=3)
    assert stream.validate() == []
    project.launchProtocol(stream)
    consumer = stream
    seen = {"values": values}
    try:
        microscope.add(100)
        seen["first"] = published(project, stream, ids(0, 100))
        consumer = follow_selection(project, stream, microscope.owner, 36)
        good = max(seen["first"], key=lambda number: len(seen["first"][number]))
        extractor, look = good_classes_extractor(project, stream, good)
        look()

        seen["broken"] = microscope.extract(120)
        os.truncate(seen["broken"], 5000)
        late = microscope.extract(160)
        late.rename(late.with_suffix(".part"))
        microscope.announce()
        time.sleep(0.5)
        late.with_suffix(".part").rename(late)
        published(project, stream, ids(0, 100) | ids(120, 160))
        look()

        microscope.add(220)
        update = Path(stream._getExtraPath("update", "input.star"))
        wait_for(project, stream, lambda: "to-220" in update.read_text())
        kill(stream)  # in the middle of a round
        stream.runMode.set(MODE_RESUME)
        assert stream.validate() == []
        project.launchProtocol(stream, force=True)
        seen["before"] = published(project, stream, ids(0, 100) | ids(120, 220))
        seen["fit before"] = stream.getJob().folder.name
        look()

        classes = output(stream, "outputClasses")
        snapshot = new(project, ProtPolarGMMSelectClasses, inputClasses=classes, classIds=str(good))
        assert "snapshot" in snapshot.warnings()[0]
        assert "snapshot" in headless.run(project, snapshot).summary()[-1]
        assert stored_ids(snapshot.outputParticles) == set(seen["before"][good])

        microscope.add(300)
        seen["after"] = published(project, stream, ids(0, 100) | ids(120, 300))
        seen["selected"] = stored_ids(stream.outputSelected)
        assert stream.outputSelected.isStreamOpen() and stream.outputClasses.isStreamOpen()
        snapshot.runMode.set(MODE_RESUME)
        assert snapshot.validate() == []

        microscope.add(360, Set.STREAM_CLOSED)
        wait_for(project, stream, stream.isFinished)
        wait_for(project, consumer, consumer.isFinished)
    finally:
        for protocol in (consumer, stream):
            if protocol.isActive():
                project.stopProtocol(protocol)
    return stream, {**seen, "consumer": consumer, "extractor": (extractor, look, good)}


def test_a_follower_gets_each_selected_particle_once(night):
    stream, seen = night
    coordinates = [each.getObjId() for each in seen["consumer"].outputCoordinates]
    assert sorted(coordinates) == sorted(stored_ids(stream.outputSelected))
    assert stored_ids(stream.outputLastSelection) <= set(coordinates)
    assert len(seen["selected"]) > 180 and seen["selected"] < set(coordinates)
    assert all(items.isStreamClosed() for _, items in stream.iterOutputAttributes(Set))


def test_the_facilities_extractor_takes_each_particle_once(night):
    _, seen = night
    extractor, look, good = seen["extractor"]
    look()
    assert extractor.isStreamClosed == Set.STREAM_CLOSED
    taken = extractor.goodParticles + extractor.badParticles
    assert sorted(taken) == sorted(ids(0, 100) | ids(120, 360))
    assert set(seen["after"][good]) < set(extractor.goodParticles)


def test_only_a_stack_that_stays_unreadable_is_rejected(night):
    stream, _ = night
    assert stored_ids(stream.outputRejected) == ids(100, 120)
    assert {each._polargmm_rejection.get() for each in stream.outputRejected} == {
        "unreadable_stack"
    }
    (notice,) = [line for line in stream.summary() if "unreadable" in line]
    assert "20 particles" in notice and "to-120.mrcs is truncated" in notice


def test_another_specimen_brings_a_notice_and_classes_of_its_own(night):
    stream, seen = night
    before, after = seen["before"], seen["after"]
    assert seen["fit before"] == "fit-001"  # so the kill cost no fit
    assert all(set(seen["first"][number]) <= set(before[number]) for number in seen["first"])
    assert {number: after[number] for number in before} == before
    assert seen["selected"] <= ids(0, 220)  # the refit takes so smooth a shell for junk
    summary = "\n".join(stream.summary())
    assert summary.count("The classes of fit 1 explain 100%") == 1
    assert summary.count("The yield has fallen to 0%") == 1


def test_the_last_fit_is_that_of_all_particles_under_the_streams_ids(project, night):
    stream, seen = night
    blank = np.zeros((20, 32, 32), np.float32)  # so that these particles are rejected there too
    mrcfile.write(seen["broken"], blank, overwrite=True)
    last = members(stream.outputClasses)
    at_once = run(project, ProtPolarGMMClassify2D, **seen["values"])
    assert len(last) == len(at_once.outputClasses) == 4
    assert len(stored_ids(stream.outputLastSelection) ^ stored_ids(at_once.outputSelected)) < 10
    continuing = last.keys() & seen["after"].keys()
    assert len(continuing) >= 3
    for number in continuing:
        assert len(set(last[number]) & set(seen["after"][number])) > len(seen["after"][number]) / 2


def test_its_plots_follow_the_run(master, project, night):
    stream, _ = night
    viewer = PolarGMMViewer(project=project, protocol=stream)
    viewer.setProtocol(stream)
    viewer.formWindow = master
    (window,) = viewer._getVisualizeDict()["timeline"]("timeline")
    window.redraw()
    assert window.figure.axes[0].lines[0].get_ydata()[-1] == 360

    done = stream.getProgress()
    timeline = done.timeline
    try:
        replace(done, timeline=replace(timeline, picks=2 * timeline.picks)).save(
            stream.getResultFile()
        )
        window.refresh()
        assert window.figure.axes[0].lines[0].get_ydata()[-1] == 720
    finally:
        done.save(stream.getResultFile())
        window.close()

    (window,) = viewer._getVisualizeDict()["plot_micrographs"]("plot_micrographs")
    window.redraw()
    assert sum(len(line.get_xdata()) for line in window.figure.axes[0].lines) == 34
    window.close()


def test_fixed_references_give_their_ids_and_a_map_across_a_stop(project, classified):
    microscope = Microscope(project, simulated(count=260, views=0, ctf=True))
    stream = new(
        project,
        ProtPolarGMMStream2D,
        inputParticles=microscope.source,
        inputReferences=output(classified, "outputAverages"),
        alignOnly=True,
        makeMap=True,
        **QUICK,
        **PACE,
    )
    microscope.extract(90)
    lost = microscope.extract(100)
    microscope.announce()
    project.launchProtocol(stream)
    counter = new(project, ProtDataCounter, inputImages=output(stream, "outputSelected"))
    try:
        first = published(project, stream, ids(0, 100))
        project.launchProtocol(counter)
        wait_for(project, stream, stream.mapSummary.hasValue)
        assert "no map could be made" in stream.summary()[-1]

        project.stopProtocol(stream)
        selected = SetTable.of(stream.outputSelected)
        assert not selected.is_growing()
        early = counted_ids(project, counter)
        stream.runMode.set(MODE_RESUME)
        project.launchProtocol(stream, force=True)
        wait_for(project, stream, selected.is_growing)  # before any new particle comes
        continue_all(project, counter)

        lost.unlink()  # after the stream has found it in order
        microscope.add(260, Set.STREAM_CLOSED)
        wait_for(project, stream, stream.isFinished)
        passed_on = counted_ids(project, counter)
    finally:
        for protocol in (counter, stream):
            if protocol.isActive():
                project.stopProtocol(protocol)
    assert passed_on == stored_ids(stream.outputSelected)
    assert early and early < passed_on & ids(0, 100)  # the last fit rescued some of these picks
    assert set(first) | set(members(stream.outputClasses)) <= stored_ids(classified.outputAverages)
    assert stored_ids(stream.outputRejected) == ids(90, 100)
    assert stream.outputVolume.getDim() == (32, 32, 32)
    assert stream.summary()[-1].startswith("From 260 picks: The map is")


def test_a_stack_of_another_box_is_rejected_even_if_it_arrives_alone(project):
    microscope = Microscope(project, simulated(count=30))
    microscope.add(10)
    arrivals = Arrivals(SetTable.of(microscope.source.get()), id_of(np.arange(10)), patience=0)
    mrcfile.write(microscope.extract(20), np.ones((10, 48, 48), np.float32), overwrite=True)
    microscope.announce()
    arrivals.look()
    assert (set(arrivals.overdue), len(arrivals.readable)) == (ids(10, 20), 0)


def test_a_stack_in_order_is_opened_again_only_on_request(project):
    microscope = Microscope(project, simulated(count=10))
    stack = microscope.extract(10)
    microscope.announce()
    stacks = Stacks(SetTable.of(microscope.source.get()))
    everyone = id_of(np.arange(10))
    assert not stacks.bad(everyone)
    stack.unlink()
    assert not stacks.bad(everyone)
    assert [bad.name for bad in stacks.bad(everyone, reopen=True)] == [str(stack)]
    assert [bad.name for bad in stacks.bad(everyone)] == [str(stack)]
