"""Class ids in a form, after the classes that they were chosen among have changed."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from pwem.protocols import ProtImportParticles
from pyworkflow.object import String
from pyworkflow.protocol import MODE_RESTART, MODE_RESUME

from polargmm_scipion import headless
from polargmm_scipion.convert.classes import describe_class
from polargmm_scipion.convert.numbering import NUMBERING, has_numbering, read_numbering
from polargmm_scipion.convert.sets import write_classes
from polargmm_scipion.convert.tables import Rows, SetTable
from polargmm_scipion.io import load_result
from polargmm_scipion.protocols import ProtPolarGMMReconstruct, ProtPolarGMMSelectClasses

from .helpers import new, output, run

REFUSAL = "classified again since the numbers in"


class Source:
    """A run that publishes the classes of `classified` as often as it is told to."""

    def __init__(self, project, classified):
        self.classified = classified
        self.owner = project.newProtocol(ProtImportParticles)
        project.saveProtocol(self.owner)
        self.owner.makePathsAndClean()
        self.owner.setFinished()
        self.classes = output(self.owner, "outputClasses")

    def publish(self, token=None, turn=0, gain=1, disabled=None):
        """`turn` gives the ids to other classes, and `gain` changes the averages."""
        job, aligned = self.classified.getJob(), self.classified.outputParticles
        result, ids = load_result(job.out / "result.npz"), np.load(job.ids)
        stack = shutil.copy(job.out / "classes.mrcs", self.owner._getExtraPath())
        with mrcfile.mmap(stack, "r+") as averages:
            averages.data[:] *= gain
        parts = []
        for number, index in enumerate(np.roll(np.flatnonzero(result.classes.sizes), turn), 1):
            item = describe_class(result, int(index), number, stack, aligned)
            item.setEnabled(number != disabled)
            if token:
                setattr(item, NUMBERING, String(token))
            own = ids[result.particles.labels == index]
            parts.append((item, Rows(SetTable.of(aligned), own, {"_classId": [number] * len(own)})))
        path = Path(self.owner._getPath("classes2D.sqlite"))
        classes = write_classes(path, self.classified.inputParticles, aligned, parts)
        self.owner._updateOutputSet("outputClasses", classes, classes.getStreamState())
        self.owner._store()
        return self.owner.outputClasses


@pytest.fixture
def source(project, classified):
    return Source(project, classified)


def errors(protocol):
    """Return what the form says to Continue."""
    protocol.runMode.set(MODE_RESUME)
    return " ".join(protocol.validate())


def test_classes_without_a_token_are_known_by_their_averages(source):
    digest = read_numbering(source.publish())
    assert read_numbering(source.publish(disabled=1)) == digest
    assert not has_numbering(source.publish(turn=1), digest)
    with_token = source.publish("new")
    assert read_numbering(with_token) == "new" and has_numbering(with_token, digest)


def test_continue_follows_a_refit_and_refuses_another_numbering(project, source):
    source.publish("first")
    values = {"inputClasses": source.classes, "classIds": "1-3", "dropIds": "2"}
    selection = run(project, ProtPolarGMMSelectClasses, **values)
    source.publish("first", gain=2)
    assert errors(selection) == "" and "Warning" not in " ".join(selection.summary())

    source.publish("second", turn=1)
    assert f"{REFUSAL} 'Only these classes' and 'Drop these classes'" in errors(selection)

    selection.classIds.set("1, 2, 3")
    selection.dropIds.set("3")
    assert f"{REFUSAL} 'Only these classes' were" in errors(selection)
    selection.classIds.set("2-4")
    assert errors(selection) == ""

    selection.classIds.set("1-3")
    selection.runMode.set(MODE_RESTART)
    headless.run(project, selection)
    assert REFUSAL in selection.summary()[-1]
    assert errors(selection) == ""


def test_only_fields_that_name_classes_go_stale(project, source):
    def started(kind, **values):
        protocol = new(project, kind, inputClasses=source.classes, **values)
        project.saveProtocol(protocol)
        protocol._recordIds(classes)
        return protocol

    classes = source.publish("first")
    limited = started(ProtPolarGMMSelectClasses, minSize=1)
    selection = started(ProtPolarGMMSelectClasses, molecules="1", addIds="1")
    mapping = started(ProtPolarGMMReconstruct, molecule=1, classIds="1-6")
    assert errors(mapping) == ""
    source.publish("second")
    assert errors(limited) == ""
    assert f"{REFUSAL} 'Only these molecules' and 'Add these classes'" in errors(selection)
    assert f"{REFUSAL} 'Only this molecule' and 'Only these classes'" in errors(mapping)


def test_an_earlier_releases_selection_is_judged_by_its_members(project, source, selected):
    selection = new(project, ProtPolarGMMSelectClasses, inputClasses=source.classes, classIds="2")
    selection.outputParticles = selected.outputParticles  # an output, and no record of the ids
    source.publish("new", gain=2)
    assert errors(selection) == ""
    source.publish("new", turn=1)
    assert REFUSAL in errors(selection)
