"""Selection, references, centering and simulation, run in a real project."""

from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from pwem import Domain
from pwem.objects import SetOfParticles, Volume
from pyworkflow.viewer import DESKTOP_TKINTER

from polargmm_scipion import __version__
from polargmm_scipion.choice import chosen_particles
from polargmm_scipion.convert.classes import describe_class, read_figures
from polargmm_scipion.convert.selection import split_classes
from polargmm_scipion.convert.sets import write_classes
from polargmm_scipion.convert.tables import Rows, SetTable
from polargmm_scipion.io import load_result, read_particles, read_star
from polargmm_scipion.protocols import (
    ProtPolarGMMAlign2D,
    ProtPolarGMMCenter,
    ProtPolarGMMClassify2D,
    ProtPolarGMMReconstruct,
    ProtPolarGMMSelectClasses,
    ProtPolarGMMSimulate,
)
from polargmm_scipion.simulate import phantom

from .helpers import (
    QUICK,
    correlation,
    members,
    new,
    new_input,
    output,
    pixels,
    purity,
    row_of,
    run,
    simulated,
    xmipp_average,
    xmipp_metadata,
)


def test_the_recommended_selection_drops_the_junk(classified, selected, messy):
    kept, rejected = selected.outputParticles.getIdSet(), selected.outputRejected.getIdSet()
    assert not kept & rejected
    assert kept | rejected == classified.outputParticles.getIdSet()
    is_real = messy.views[[row_of(particle) for particle in selected.outputParticles]] >= 0
    assert (~is_real).sum() < 0.5 * (messy.views < 0).sum()
    assert is_real.sum() > 0.9 * (messy.views >= 0).sum()

    before = members(classified.outputClasses)
    recommended = [c.getObjId() for c in classified.outputClasses if c._polargmm_selected]
    result = load_result(classified.getJob().out / "result.npz")
    whole = set(np.load(classified.getJob().ids)[result.kept].tolist())
    assert kept == whole and f"a particle score of {result.cut:g}." in classified.summary()[0]
    methods = selected.methods()[0]
    assert f"polargmm {__version__}), we selected the recommended classes" in methods
    assert f"score of at least {result.cut:g}. This kept {len(kept)} of " in methods
    expected = {number: [id_ for id_ in before[number] if id_ in whole] for number in recommended}
    assert members(selected.outputClasses) == expected
    assert selected.outputAverages.getIdSet() == selected.outputClasses.getIdSet()
    assert selected.outputAverages.getSamplingRate() == messy.pixel_size
    assert selected.outputParticles.hasAlignment2D()
    for particle in selected.outputParticles:
        same = classified.outputParticles[particle.getObjId()]
        assert particle.getObjDict() == same.getObjDict()


def test_the_cut_travels_with_the_classes(project, classified):
    job, aligned = classified.getJob(), classified.outputParticles
    result = replace(load_result(job.out / "result.npz"), cut=0.07)
    ids, parts = np.load(job.ids), []
    for index in range(len(result.classes.sizes)):
        item = describe_class(result, index, index + 1, job.out / "classes.mrcs", aligned)
        parts.append((item, Rows(SetTable.of(aligned), ids[result.particles.labels == index], {})))
    classes = write_classes(Path("cut.sqlite"), classified.inputParticles, aligned, parts)

    selection = project.newProtocol(ProtPolarGMMSelectClasses, inputClasses=classes)
    figures, choice = read_figures(classes), selection._choice()
    split = split_classes(classes, choice.apply(figures), choice.min_scores(figures, True), 0)
    assert {number for one in split for number in one.kept.ids} == set(ids[result.kept])
    mapping = project.newProtocol(ProtPolarGMMReconstruct, inputClasses=classes)
    assert mapping._choice()[1].max() == np.float32(0.07)
    kept = [(one.item, one.kept) for one in split if len(one.kept.ids)]
    subset = write_classes(Path("subset.sqlite"), classified.inputParticles, aligned, kept)
    assert read_figures(subset).cut == 0.07


@pytest.mark.parametrize(
    ("field", "attribute", "sign"),
    [
        ("minScore", "_rlnClassScore", 1),
        ("maxResolution", "_rlnEstimatedResolution", -1),
        ("minSize", "_size", 1),
    ],
)
def test_each_limit_keeps_the_classes_that_meet_it(project, classified, field, attribute, sign):
    figures = {
        c.getObjId(): sign * c.getAttributeValue(attribute) for c in classified.outputClasses
    }
    limit = sorted(figures.values())[-2]
    source = output(classified, "outputClasses")
    protocol = new(project, ProtPolarGMMSelectClasses, inputClasses=source, **{field: sign * limit})
    assert protocol._chosenIds() == [number for number, value in figures.items() if value >= limit]


def test_verdicts_molecules_and_amendments_choose_as_on_the_command_line(project, classified):
    def chosen(**values):
        source = output(classified, "outputClasses")
        return new(project, ProtPolarGMMSelectClasses, inputClasses=source, **values)._chosenIds()

    classes = load_result(classified.getJob().out / "result.npz").classes
    good, junk = (list(1 + np.flatnonzero(m)) for m in (classes.selected, ~classes.selected))
    assert chosen() == chosen(verdict=2) == good and chosen(verdict=4) == junk
    assert chosen(molecules="1") == list(1 + np.flatnonzero(classes.molecules == 1))
    assert chosen(addIds=str(junk[0]), dropIds=str(good[0])) == sorted([junk[0], *good[1:]])
    assert chosen(classIds="1 3-4") == [1, 3, 4]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"minSize": 9999}, "no class would be kept"),
        ({"classIds": "1, x"}, "x is no number"),
        ({"classIds": "99"}, "no class 99"),
        ({"balance": 2}, "the balance is 2"),
    ],
)
def test_an_impossible_selection_is_refused(project, classified, values, message):
    source = output(classified, "outputClasses")
    (error,) = new(project, ProtPolarGMMSelectClasses, inputClasses=source, **values).validate()
    assert message in error


def test_particles_of_another_pixel_size_are_assigned_to_averages(project, classified, messy):
    classes = output(classified, "outputClasses")
    selected = run(project, ProtPolarGMMSelectClasses, inputClasses=classes, dropIds="1")
    finer = simulated(48, count=400, ctf=True, junk=0.2, snr=0.5)
    assert (finer.views == messy.views).all()
    values = {"inputReferences": output(selected, "outputAverages"), "alignOnly": True, **QUICK}
    aligned = run(project, ProtPolarGMMAlign2D, inputParticles=new_input(project, finer), **values)
    assert aligned.outputClasses.getIdSet() <= selected.outputAverages.getIdSet()
    assert aligned.outputClasses.getDimensions() == (48, 48, 1)
    ids = ",".join(map(str, sorted(selected.outputAverages.getIdSet())))
    assert f'data-scipion="{ids}"'.encode() in (aligned.getJob().out / "report.html").read_bytes()

    before, after = members(selected.outputClasses), members(aligned.outputClasses)
    same = sum(len(set(ids) & set(after.get(number, ()))) for number, ids in before.items())
    assert same > 0.9 * len(selected.outputParticles)


def test_a_saved_model_seeds_a_classification(project, classified, messy):
    protocol = run(
        project,
        ProtPolarGMMAlign2D,
        inputParticles=output(classified, "outputParticles"),
        useModelFile=True,
        modelFile=str(classified.getJob().out / "model.npz"),
        **QUICK,
    )
    assert purity(protocol.outputClasses, messy.views) > 0.95
    first = pixels(classified.outputClasses[1].getRepresentative())
    others = [pixels(item.getRepresentative()) for item in protocol.outputClasses]
    assert max(correlation(first, other) for other in others) > 0.9

    protocol.modelFile.set("missing.npz")
    assert "missing.npz: No such file" in protocol.validate()[0]


@pytest.mark.parametrize("method", [0, 1])
def test_centering_stores_shifts_that_centre_the_images_and_shows_them(project, master, method):
    simulation = simulated(48, count=60, views=1, snr=2, max_shift=35)
    simulation.particles.images[5] = np.inf
    source = new_input(project, simulation)
    values = {"maxShift": 50, "method": method, "numberOfThreads": 1}
    protocol = run(project, ProtPolarGMMCenter, inputParticles=source, **values)
    assert ("by EM" in project.getProtocol(protocol.getObjId()).methods()[0]) == (method == 1)
    assert f"polargmm {__version__})" in protocol.methods()[0]
    assert [row_of(particle) for particle in protocol.outputRejected] == [5]
    assert protocol.outputParticles.hasAlignment2D()
    rows = [row_of(particle) for particle in protocol.outputParticles]
    shifts = [p.getTransform().getShifts()[:2] for p in protocol.outputParticles]
    error = np.linalg.norm(shifts - simulation.origins[rows], axis=1)
    assert error.mean() < 0.5 * np.linalg.norm(simulation.origins, axis=1).mean()
    centred = xmipp_average(xmipp_metadata(protocol.outputParticles))
    assert centred.std() > simulation.particles.images[rows].mean(axis=0).std()

    half = np.median(np.linalg.norm(shifts, axis=1)) * simulation.pixel_size
    assert f"Half lay within {half:.1f} Å" in "\n".join(protocol.summary())
    viewer = Domain.findViewers(protocol, DESKTOP_TKINTER)[0](project=project, parent=master)
    (window,) = viewer._visualize(protocol)
    window.redraw()
    before, after = (axes.images[0].get_array() for axes in window.figure.axes[:2])
    assert after.max() == 255 > before.max() and after.std() > before.std()


def test_a_volume_is_projected_with_its_pixel_size_and_ctfs(project):
    owner = new_input(project, simulated(count=1)).getObjValue()
    mrcfile.write(owner._getExtraPath("map.mrc"), phantom(24).astype(np.float32))
    volume = Volume(location=owner._getExtraPath("map.mrc:mrc"))
    volume.setSamplingRate(5.5)
    owner._defineOutputs(outputVolume=volume)
    values = {"numberOfParticles": 20, "numberOfViews": 2, "applyCtf": True}
    protocol = run(
        project, ProtPolarGMMSimulate, inputVolume=output(owner, "outputVolume"), **values
    )
    particles = protocol.outputParticles
    assert (len(particles), particles.getDim(), particles.getSamplingRate()) == (
        20,
        (24, 24, 1),
        5.5,
    )
    written = read_particles(protocol._getExtraPath("particles", "particles.star")).particles
    defoci = [sum(particle.getCTF().getDefocus()[:2]) for particle in particles]
    np.testing.assert_allclose(defoci, written.ctf.defocus_u + written.ctf.defocus_v)
    np.testing.assert_array_equal(pixels(particles[20]), written.images[np.array([19])][0])
    truth = read_star(protocol._getExtraPath("particles", "truth.star"))["particles"]
    assert set(truth["rlnClassNumber"]) == {"1", "2"}


def test_a_random_molecule_is_simulated_in_two_states(project):
    (message,) = new(project, ProtPolarGMMSimulate, symmetryGroup="C0").validate()
    assert "the symmetry is 'C0'" in message
    values = {"numberOfParticles": 8, "boxSize": 24, "symmetryGroup": "C3", "secondState": 0.25}
    protocol = run(project, ProtPolarGMMSimulate, **values)
    truth = read_star(protocol._getExtraPath("particles", "truth.star"))
    assert truth["molecule"]["rlnSymmetryGroup"].tolist() == ["C3"]
    assert sorted(truth["particles"]["polargmmState"]) == list("11111122")


def test_duplicates_and_common_views_are_rejected_as_on_the_command_line(project):
    simulation, copies = simulated(count=160, views=2, rarest=0.25, snr=2), 20
    images, step = simulation.particles.images, np.array([2, 1])
    images[-copies:] = np.roll(images[:copies], -step[::-1], axis=(1, 2))

    def edit(particles, particle):
        row = row_of(particle) % (160 - copies)
        position = (100 + 300 * row, 500) + step * (row != row_of(particle))
        particle.getCoordinate().setPosition(*position)
        particle.getCoordinate().setMicName("mic.mrc")

    values = {"inputParticles": new_input(project, simulation, edit), "numberOfClasses": 2}
    classified = run(project, ProtPolarGMMClassify2D, **values, **QUICK)
    extra = {p.getObjId() for p in classified.outputParticles if p._polargmm_duplicate}
    assert sorted((number - 2) // 3 % 140 for number in extra) == list(range(copies))
    assert "Duplicates: 20 picks" in classified.summary()[0]

    subset = SetOfParticles.create(classified._getExtraPath())  # as Scipion's viewers make one
    subset.appendFromClasses(classified.outputClasses)
    subset.write()
    assert subset.getIdSet() == classified.outputParticles.getIdSet() - extra

    classes = output(classified, "outputClasses")
    values = {"inputClasses": classes, "classIds": "1-2", "balance": 1}
    selected = run(project, ProtPolarGMMSelectClasses, **values)
    reasons = {p.getObjId(): p._polargmm_rejection.get() for p in selected.outputRejected}
    assert {number for number, reason in reasons.items() if reason == "duplicate"} == extra
    job = classified.getJob()
    kept = chosen_particles(load_result(job.out / "result.npz"), np.ones(2, bool), balance=1)
    assert selected.outputParticles.getIdSet() == set(np.load(job.ids)[kept])
    assert len(reasons) == 160 - kept.sum() > copies + 40
    assert sum(map(len, members(selected.outputClasses).values())) == kept.sum()
