"""Reading, copying and publishing sets, held against Scipion's own API."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pwem.objects import Particle, SetOfParticles

from polargmm_scipion.convert import publish
from polargmm_scipion.convert.arrivals import Arrivals
from polargmm_scipion.convert.sets import new_class, write_classes, write_particles
from polargmm_scipion.convert.tables import ENABLED, Rows, SetTable
from polargmm_scipion.errors import InputError

from .helpers import id_of, members, new_input, row_of, simulated

GROWING = publish.Publication(growing=True)
ADDING = publish.Publication(growing=True, adding=True)


def first_rows(source, count, **changes):
    return Rows(SetTable.of(source), id_of(np.arange(count)), changes)


def test_copied_rows_equal_those_that_scipion_copies(project, tmp_path):
    source = new_input(project, simulated(count=9, ctf=True)).get()
    table = SetTable.of(source)
    rows = Rows(table, table.read()["id"], {})
    ours = write_particles(tmp_path / "ours.sqlite", source, [rows])
    theirs = source.createCopy(str(tmp_path), copyInfo=True, copyItems=True)
    theirs.write()
    assert len(ours) == len(theirs) == 9
    assert ours.getDim() == theirs.getDim()
    for one, other in zip(ours, theirs):
        assert one.getObjDict(True, True) == other.getObjDict(True, True)


def test_rows_that_vanish_are_reported_and_leave_no_output(project, tmp_path):
    source = new_input(project, simulated(count=3)).get()
    rows = Rows(SetTable.of(source), np.array([2, 999]), {})
    with pytest.raises(InputError, match="lost 1 particle "):
        write_particles(tmp_path / "out.sqlite", source, [rows])
    assert not Path(tmp_path / "out.sqlite").exists()


@pytest.mark.parametrize(
    "change", ["PRAGMA user_version = 2", "ALTER TABLE Objects ADD COLUMN origin TEXT"]
)
def test_another_layout_gives_the_same_through_scipions_api(project, tmp_path, change):
    def edit(particles, particle):
        particle.setEnabled(row_of(particle) != 7)

    def outcome(folder):
        folder.mkdir()
        changes = {"_classId": [2, 1, 2], "_polargmm_duplicate": [False, True, False]}
        copied = write_particles(folder / "p.sqlite", source, [first_rows(source, 3, **changes)])
        rows = first_rows(source, 2, **{ENABLED: [True, False]})
        item = new_class(4, source, Particle(location=source.getFirstItem().getLocation()))
        source.close()
        classes = write_classes(folder / "c.sqlite", pointer, source, [(item, rows)])
        read = SetTable.of(source).read("_index", "_ctfModel._defocusU", "_absent")
        return (
            {name: column.tolist() for name, column in read.items()},
            [particle.getObjDict(True, True) for particle in copied],
            [particle.isEnabled() for particle in classes[4]],
            (members(classes), len(classes[4]), len(copied)),
        )

    pointer = new_input(project, simulated(count=9, ctf=True), edit)
    source = pointer.get()
    assert SetTable.of(source).has_known_layout()
    usual = outcome(tmp_path / "usual")
    with closing(sqlite3.connect(source.getFileName(), isolation_level=None)) as db:
        db.execute(change)
    assert not SetTable.of(source).has_known_layout()
    assert outcome(tmp_path / "other") == usual
    assert usual[2] == [True, False] and len(usual[0]["id"]) == 8


def test_a_reader_follows_a_growing_set_that_is_never_closed(project, tmp_path):
    source, path = new_input(project, simulated(count=9)).get(), tmp_path / "out.sqlite"
    write_particles(path, source, [first_rows(source, 3)], publication=GROWING).close()
    reader = SetOfParticles(filename=str(path))
    last = max(particle.getObjCreation() for particle in reader)

    grown = write_particles(path, source, [first_rows(source, 5)], publication=GROWING)
    reader.loadAllProperties()
    assert reader.isStreamOpen() and reader.getSize() == 5 and reader.getFileName() == str(path)
    newer = reader.iterItems(where=f'creation>"{last}"')  # as Xmipp's streaming protocols ask
    assert [row_of(particle) for particle in newer] == [3, 4]

    publish.withdraw(grown, growing=True)
    reader.loadAllProperties()
    assert reader.isStreamOpen() and reader.getSize() == 0 and not list(reader)
    write_particles(path, source, [first_rows(source, 9)]).close()
    reader.loadAllProperties()
    assert reader.isStreamClosed() and len(reader.getIdSet()) == 9


def test_a_reader_that_never_lets_go_does_not_stop_publication(project, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "PATIENCE", 0.01)
    source, path = new_input(project, simulated(count=9)).get(), tmp_path / "out.sqlite"
    reading = iter(write_particles(path, source, [first_rows(source, 4)]))
    next(reading)
    assert len(write_particles(path, source, [first_rows(source, 9)])) == 9
    assert len(list(reading)) == 3


@pytest.mark.parametrize("is_busy", [False, True])
def test_added_particles_come_later_and_never_twice(project, tmp_path, monkeypatch, is_busy):
    monkeypatch.setattr(publish, "PATIENCE", 0.01)
    source, path = new_input(project, simulated(count=9)).get(), tmp_path / "out.sqlite"

    def add(rows, number):
        chosen = Rows(
            SetTable.of(source), id_of(np.array(rows)), {"_classId": [number] * len(rows)}
        )
        return write_particles(path, source, [chosen], publication=ADDING)

    add([], 0).close()
    reading = iter(first := add([4, 5], 1))
    last = next(reading).getObjCreation()
    if not is_busy:
        first.close()
    grown = add([0, 5, 8], 2)
    assert {row_of(each): each.getClassId() for each in grown} == {0: 2, 4: 1, 5: 1, 8: 2}
    assert [row_of(each) for each in grown.iterItems(where=f'creation>"{last}"')] == [0, 8]


def test_members_join_old_classes_and_found_new_ones(project, tmp_path):
    pointer = new_input(project, simulated(count=9))
    source, path = pointer.get(), tmp_path / "classes.sqlite"
    average = Particle(location=source.getFirstItem().getLocation())
    source.close()

    def add(rows_of_classes):
        parts = [
            (
                new_class(number, source, average),
                Rows(SetTable.of(source), id_of(np.array(rows)), {}),
            )
            for number, rows in rows_of_classes.items()
        ]
        return write_classes(path, pointer, source, parts, publication=ADDING)

    add({1: [0, 1], 3: [2]}).close()
    classes = add({1: [], 2: [3], 3: [4, 5]})
    assert members(classes) == {1: [2, 5], 2: [11], 3: [8, 14, 17]}
    assert SetTable.of(classes).read("_size")["_size"].tolist() == [2, 1, 3]


def test_arrivals_finds_ids_among_the_old_and_waits_for_a_stack(project):
    source = new_input(project, simulated(count=9), lambda _, p: p.setEnabled(row_of(p) != 7)).get()
    stack = Path(source.getFirstItem().getFileName())
    source.close()
    hidden = stack.rename(stack.with_suffix(".part"))
    patient, hasty = (Arrivals(SetTable.of(source), id_of(np.r_[0, 5]), s) for s in (1000, 0))
    expected = id_of(np.r_[1:5, 6, 8]).tolist()
    patient.look()
    hasty.look()
    assert (patient.ids.tolist(), patient.waiting.tolist()) == ([], expected)
    assert (hasty.ids.tolist(), hasty.readable.tolist()) == (expected, [])

    hidden.rename(stack)
    patient.look()
    assert (patient.readable.tolist(), patient.waiting.tolist()) == (expected, [])
    patient.clear()
    patient.look()
    assert not len(patient.ids)
