"""Scipion sets built from rows of other sets. A reader never sees one half written."""

from __future__ import annotations

from itertools import repeat
from pathlib import Path
from typing import Mapping, Sequence

import numpy as np
from pwem.objects import (
    Class2D,
    EMSet,
    Particle,
    SetOfAverages,
    SetOfClasses,
    SetOfClasses2D,
    SetOfParticles,
    Transform,
)
from pyworkflow.object import Boolean, Float, Integer, Pointer, String

from .publish import WHOLE, Publication, draft_of, release
from .tables import ENABLED, Rows, SetTable, fill, keep_creation_times

SCALARS = {bool: Boolean, int: Integer, float: Float, str: String}


def write_particles(
    path: Path,
    like: SetOfParticles,
    parts: Sequence[Rows],
    *,
    aligned: bool = False,
    publication: Publication = WHOLE,
) -> SetOfParticles:
    """Return a new set of these rows, with the properties and attributes of the set `like`."""
    particles = SetOfParticles(filename=str(draft_of(path)), indexes=["_classId", "_micId"])
    SetOfParticles.copyInfo(particles, like)
    if aligned:
        particles.setAlignment2D()
    parts = [rows for rows in parts if len(rows.ids)]
    template = _template(like, parts[0].changes if parts else {})
    if parts and _can_copy(parts):
        particles.append(template)
        _save(particles)
        fill({SetTable.of(particles): parts})
        keep_creation_times(SetTable.of(particles), SetTable(str(path)))
    else:
        particles.append(template)  # even an empty set needs tables, to hold its stream state
        particles._getMapper().delete(template)
        for rows in parts:
            rows.append_to(particles, template)
        _save(particles)
    return release(particles, path, publication)


def write_classes(
    path: Path,
    images: Pointer,
    like: SetOfParticles,
    members: Sequence[tuple[Class2D, Rows]],
    *,
    publication: Publication = WHOLE,
) -> SetOfClasses2D:
    """Return a new set of these classes of `images`. Members have the attributes of `like`'s."""
    classes = SetOfClasses2D(filename=str(draft_of(path)))
    classes.setImages(images)
    fill_classes(classes, like, members, _class_sizes(path) if publication.adding else {})
    return release(classes, path, publication)


def write_averages(
    path: Path,
    classes: Sequence[Class2D],
    chosen: Sequence[bool] | None = None,
    growing: bool = False,
) -> SetOfAverages:
    """Return a new set of the classes' averages, or the `chosen` ones, with the classes' ids."""
    averages = SetOfAverages(filename=str(draft_of(path)))
    for item, is_chosen in zip(classes, chosen or repeat(True)):
        average = item.getRepresentative().clone()
        average.setObjId(item.getObjId())
        averages.setSamplingRate(average.getSamplingRate() or item.getSamplingRate())
        averages.getAcquisition().copyInfo(item.getAcquisition())
        averages.append(average)  # even an empty set needs tables, to hold its stream state
        if not is_chosen:
            averages._getMapper().delete(average)
    _save(averages)
    return release(averages, path, Publication(growing))


def fill_classes(
    classes: SetOfClasses,
    like: SetOfParticles,
    members: Sequence[tuple[SetOfParticles, Rows]],
    earlier_sizes: Mapping[int, int] | None = None,
) -> None:
    """Give an empty set of 2D or 3D classes these ones, each with its rows, and save it.

    If the rows are to join earlier members, give the number of those for each class's id.
    """
    template = _template(like, {})
    in_bulk = _can_copy([rows for _, rows in members])
    for item, rows in members:
        classes.append(item)
        if in_bulk:
            item.append(template)
        else:
            rows.append_to(item, template)
        item._size.set(len(rows.ids) + (earlier_sizes or {}).get(item.getObjId(), 0))
        classes.update(item)
    _save(classes)
    if in_bulk:
        fill({SetTable.of(item): [rows] for item, rows in members})


def new_class(number: int, like: SetOfParticles, average: Particle) -> Class2D:
    """Return an empty class with the properties of `like`, a set of particles or another class."""
    item = Class2D(objId=number)
    item.copy(like, copyId=False, ignoreAttrs=["_mapperPath", "_size", "_streamState"])
    item.setRepresentative(average)
    return item


def select(
    source: SetTable, ids: np.ndarray, keep: np.ndarray, changes: Mapping[str, Sequence]
) -> Rows:
    """Return the rows where `keep` is true. `ids` and each of `changes` cover all the rows."""
    kept = {name: np.asarray(values, dtype=object)[keep] for name, values in changes.items()}
    return Rows(source, ids[keep], {name: values.tolist() for name, values in kept.items()})


def _class_sizes(path: Path) -> dict[int, int]:
    items = SetTable(str(path), kind=SetOfClasses2D).read("_size", disabled=True)
    return dict(zip(items["id"].tolist(), items.get("_size", ())))


def _can_copy(parts: Sequence[Rows]) -> bool:
    return parts[0].source.has_known_layout()  # the sources are tables of one file


def _template(like: SetOfParticles, changes: Mapping[str, Sequence]) -> Particle:
    """Return a particle whose attributes fix the columns of a new table."""
    with SetTable.of(like).opened() as particles:  # an open cursor would lock out its writer
        particle = particles.getFirstItem().clone()
    for name, values in changes.items():
        if name == "_transform._matrix":
            particle.setTransform(Transform())
        elif name != ENABLED:
            setattr(particle, name, SCALARS[type(values[0])]())
    return particle


def _save(items: EMSet) -> None:
    items.write()
    items.close()
