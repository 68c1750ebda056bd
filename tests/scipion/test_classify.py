"""The classification protocol, run in a real project."""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pytest
from pwem.objects import SetOfParticles
from pyworkflow.protocol import (
    MODE_RESUME,
    STATUS_RUNNING,
    getProtocolFromDb,
    isProtocolUpToDate,
)

from polargmm_scipion import findings, headless, protocols
from polargmm_scipion.cli import classify
from polargmm_scipion.io import load_result
from polargmm_scipion.protocols import ProtPolarGMMClassify2D

from .conftest import CONSTANT, DISABLED, NO_CTF, NOT_FINITE
from .helpers import (
    QUICK,
    correlation,
    id_of,
    members,
    new,
    new_input,
    output,
    pixels,
    purity,
    resume,
    row_of,
    run,
    simulated,
    touch,
    wait_for,
    xmipp_average,
    xmipp_metadata,
)


def test_classes_follow_the_views(classified, messy):
    assert purity(classified.outputClasses, messy.views) > 0.95


def test_kept_plus_rejected_is_the_enabled_input(classified):
    reasons = {row_of(p): p._polargmm_rejection.get() for p in classified.outputRejected}
    assert reasons == {NOT_FINITE: "nan_or_inf", CONSTANT: "constant_image", NO_CTF: "unusable_ctf"}
    kept = {id_of(row) for row in range(400) if row not in {*DISABLED, *reasons}}
    assert classified.outputParticles.getIdSet() == kept
    assert sorted(sum(members(classified.outputClasses).values(), [])) == sorted(kept)


def test_every_attribute_of_the_input_survives(classified):
    source = classified.inputParticles.get()
    before = {particle.getObjId(): particle.getObjDict() for particle in source}
    assert {"_coordinate._x", "_ctfModel._defocusU", "_micId", "_xmipp_zScore"} < set(before[2])
    for particles in (classified.outputParticles, classified.outputClasses.getFirstItem()):
        assert particles.hasAlignment2D() and particles.hasCTF()
        assert all(p.getTransform().getMatrix()[2, 2] > 0 for p in particles)  # none is mirrored
        assert particles.getSamplingRate() == source.getSamplingRate()
        assert particles.getAcquisition().getVoltage() == 300
        for particle in particles:
            expected = {**before[particle.getObjId()], "_classId": particle.getClassId()}
            assert expected.items() <= particle.getObjDict().items()


def test_classes_carry_their_figures_and_particles_their_class(classified):
    result = load_result(classified.getJob().out / "result.npz").classes
    assert len(classified.outputClasses) == len(result.sizes)
    for index, item in enumerate(classified.outputClasses):
        assert {particle.getClassId() for particle in item} == {item.getObjId()} == {index + 1}
        assert all(0 < p._rlnMaxValueProbDistribution.get() <= 1 for p in item)
        assert item.getSize() == result.sizes[index]
        shares = item._rlnClassDistribution.get(), item._rlnclassDistribution.get()
        assert shares == pytest.approx([len(item) / 395] * 2)
        assert item._polargmm_verdict.get() == result.verdicts[index]
        assert item._polargmm_reason.get() == result.reasons[index]
        assert item._polargmm_molecule.get() == result.molecules[index]
        assert item._rlnClassScore.get() == pytest.approx(result.scores[index])
        for attribute, values in {
            "_rlnEstimatedResolution": result.resolution,
            "_rlnAccuracyRotations": result.angular_accuracy,
            "_rlnAccuracyTranslationsAngst": result.shift_accuracy,
        }.items():
            expected = values[index] if np.isfinite(values[index]) else 999
            assert item.getAttributeValue(attribute) == pytest.approx(expected)
        np.testing.assert_array_equal(pixels(item.getRepresentative()), result.averages[index])


def test_summary_methods_citation_and_relations(project, classified):
    assert " of 398 particles" in classified.summary()[0].splitlines()[0]
    result = load_result(classified.getJob().out / "result.npz")
    assert all(line in classified.summary()[0] for line in findings.findings(result))
    assert f"at a band limit of {result.band_limit:.1f} Å" in classified.summary()[0]
    assert ("The fit converged" if result.converged else "not converged") in classified.summary()[0]
    assert "Rejected 3 particles" in classified.summary()[1]
    assert "marginal model" in classified.methods()[0]
    assert "Chockchowwat et al." in " ".join(classified.citations())
    for name in ("outputClasses", "outputParticles", "outputRejected"):
        parents = project.getSourceParents(getattr(classified, name))
        assert [p.getObjId() for p in parents] == [
            classified.inputParticles.getObjValue().getObjId()
        ]


def test_xmipp_rebuilds_the_averages_from_plain_and_mirrored_matrices(project):
    simulation = simulated(snr=3)
    simulation.particles.images[::2] = simulation.particles.images[::2, :, ::-1].copy()
    source = new_input(project, simulation)
    values = {"numberOfClasses": 3, "searchMirrors": True, **QUICK}
    protocol = run(project, ProtPolarGMMClassify2D, inputParticles=source, **values)
    assert purity(protocol.outputClasses, simulation.views) > 0.98
    flips = [p.getTransform().getMatrix()[2, 2] < 0 for p in protocol.outputParticles]
    assert 0.3 < np.mean(flips) < 0.7
    for item in protocol.outputClasses:
        rebuilt = xmipp_average(xmipp_metadata(item))
        assert correlation(rebuilt, pixels(item.getRepresentative())) > 0.98


def test_the_selection_has_shifts_alone_and_the_recommended_averages(classified):
    ids, result = classified.getResult()
    assert 0 < len(classified.outputSelected) == result.kept.sum() < 380
    rows = np.flatnonzero(result.kept)
    for row, particle in zip(rows, classified.outputSelected):
        expected = np.eye(4)
        expected[:2, 3] = result.particles.origins[row]
        assert particle.getObjId() == ids[row]
        np.testing.assert_allclose(particle.getTransform().getMatrix(), expected, atol=1e-4)
    recommended = np.flatnonzero(result.classes.selected)
    assert [each.getObjId() - 1 for each in classified.outputAverages] == recommended.tolist()
    last = classified.outputAverages[int(recommended[-1]) + 1]
    np.testing.assert_array_equal(pixels(last), result.classes.averages[recommended[-1]])


def test_without_alignment_every_matrix_stays(project, classified, selected):
    values = {"numberOfClasses": 3, "particleDiameter": 190, "noAlignment": True}
    raw = new(project, ProtPolarGMMClassify2D, inputParticles=classified.inputParticles, **values)
    assert "no poses to keep" in raw.validate()[0]
    aligned = output(selected, "outputParticles")
    again = run(project, ProtPolarGMMClassify2D, inputParticles=aligned, **values)
    before, after = (
        [particle.getTransform().getMatrix().copy() for particle in protocol.outputParticles]
        for protocol in (selected, again)
    )
    np.testing.assert_allclose(after, before, atol=1e-3)


def test_continue_never_keeps_stale_outputs(project):
    spoiled = simulated(count=60)
    spoiled.particles.images[0] = 0
    values = {"inputParticles": new_input(project, spoiled), "numberOfClasses": 3, **QUICK}
    protocol = run(project, ProtPolarGMMClassify2D, **values)
    assert (len(protocol.outputClasses), len(protocol.outputRejected)) == (3, 1)

    protocol.runMode.set(MODE_RESUME)
    protocol.numberOfClasses.set(2)
    protocol.inputParticles.copy(new_input(project, simulated(count=50, views=2)))
    headless.run(project, protocol)
    reloaded = project.getProtocol(protocol.getObjId())
    assert sorted(map(len, members(reloaded.outputClasses).values())) == sorted(
        load_result(protocol.getJob().out / "result.npz").classes.sizes
    )
    assert (len(reloaded.outputClasses), len(reloaded.outputParticles)) == (2, 50)
    assert len(reloaded.outputRejected) == 0
    assert "*Warning:* A class has only 25 particles" in reloaded.summary()[0]
    assert len(reloaded.outputClasses.getImages()) == 50
    (parent,) = project.getSourceParents(reloaded.outputClasses)
    assert parent.getObjId() == protocol.inputParticles.getObjValue().getObjId()

    source = protocol.inputParticles.get()
    touch(source.getFileName(), *source.getFiles(), protocol.getJob().out / "classes.mrcs")
    assert "already holds this run's result" in resume(project, protocol)
    assert len(protocol.outputParticles) == 50

    Path("in the way").touch()
    protocol.numberOfClasses.set(4)
    protocol.scratchFolder.set("in the way")
    with pytest.raises(RuntimeError, match="cannot write to in the way: it is a file"):
        headless.run(project, protocol)
    assert len(protocol.outputClasses) == len(protocol.outputParticles) == 0


def test_two_mpi_ranks_run_through_a_queue(project):
    simulation = simulated()
    values = {"inputParticles": new_input(project, simulation), "numberOfClasses": 3, **QUICK}
    protocol = new(project, ProtPolarGMMClassify2D, numberOfMpi=2, **values)
    protocol._useQueue.set(True)
    protocol.setQueueParams(["default", {}])
    project.launchProtocol(protocol)
    wait_for(project, protocol, protocol.isFinished)
    assert "on each of 2 MPI ranks" in Path(protocol.getStdoutLog()).read_text()
    assert "cores 2" in next(Path(protocol._getLogsPath()).glob("*.out")).read_text()
    assert purity(protocol.outputClasses, simulation.views) > 0.95


def test_every_field_of_the_form_reaches_the_command_line(project):
    values = {
        "numberOfClasses": ("classes", 7),
        "particleDiameter": ("diameter", 150.5),
        "maxShift": ("max_shift", 0),
        "centeringIterations": ("centering_iterations", 3),
        "iterations": ("iterations", 4),
        "components": ("components", 20),
        "radiusRatio": ("radius_ratio", 0.6),
        "bandLimit": ("band_limit", 25),
        "batchSize": ("batch_size", 90),
        "angles": ("angles", 36),
        "shiftRings": ("shift_rings", 2),
        "randomSeed": ("seed", 5),
        "searchMirrors": ("mirror", True),
        "duplicateDistance": ("duplicate_distance", 0),
    }
    form = {name: value for name, (_, value) in values.items()}
    protocol = new(project, ProtPolarGMMClassify2D, model=1, centering=2, filaments=2, **form)
    parser = argparse.ArgumentParser()
    classify.add_arguments(parser)
    parsed = vars(parser.parse_args(["in", "--out=out", *protocol._options()]))
    expected = {**dict(values.values()), "model": "polar", "centering": False, "filaments": False}
    assert expected.items() <= parsed.items()


@pytest.mark.parametrize("name", protocols.__all__)
def test_the_parameter_reference_lists_every_field(project, name):
    reference = (Path(__file__).parents[2] / "docs" / "parameters.md").read_text(encoding="utf-8")
    fields = dict(new(project, getattr(protocols, name)).getDefinition().iterParams())
    scipions = {"runName", "runMode", "hostName"}
    assert [field for field in fields.keys() - scipions if f"`{field}`" not in reference] == []


def test_a_run_that_ends_during_a_refresh_is_not_taken_for_dead(project, selected):
    stale = getProtocolFromDb(project.path, selected.getDbPath(), selected.getObjId())
    stale.setStatus(STATUS_RUNNING)  # as the refresh read it, just before the process left
    stale.setPid(2**22 + 1)
    stale.setProject(project)
    project.checkPid(stale)
    assert stale.isRunning() and not isProtocolUpToDate(stale)

    killed = new(project, ProtPolarGMMClassify2D)
    project.saveProtocol(killed)
    killed.makePathsAndClean()
    killed.setStatus(STATUS_RUNNING)
    killed.setPid(2**22 + 1)
    killed._store()
    shutil.copy(project.getDbPath(), killed.getDbPath())
    project.checkPid(killed)
    assert killed.isFailed()
    killed._store()


@pytest.mark.parametrize("name", protocols.__all__)
def test_run_names_fit_in_the_project_tree(project, name):
    label = getattr(protocols, name).getClassLabel()
    assert label.startswith("polargmm - ") and len(f"{label} (12)") <= 40


def test_a_newcomer_sees_three_fields(project):
    form = new(project, ProtPolarGMMClassify2D).getDefinition()
    shown = [name for name, param in form.getSection("Input").iterParams() if not param.isExpert()]
    assert shown == ["inputParticles", "numberOfClasses", "particleDiameter"]


def truncate(particles):
    stack = Path(particles.getFirstItem().getFileName())
    stack.write_bytes(stack.read_bytes()[:-100])


def forget_voltage(particles, particle):
    particles.getAcquisition().setVoltage(None)


@pytest.mark.parametrize(
    ("values", "edit", "damage", "message"),
    [
        ({"numberOfClasses": 0}, None, None, "classes is 0"),
        ({"particleDiameter": 500}, None, None, "larger than the box of 300 Å"),
        ({"maxShift": -1}, None, None, "max shift is -1"),
        ({"numberOfThreads": 0}, None, None, "threads is 0"),
        ({"searchMirrors": True, "outputConvention": 1}, None, None, "cannot store a mirror"),
        ({}, lambda _, p: p.setEnabled(False), None, "no enabled particles"),
        ({}, lambda _, p: p.setIndex(p.getIndex() ** 3), None, "asks for image 8"),
        ({}, forget_voltage, None, "has no voltage"),
        ({}, None, truncate, "stack.mrcs"),
        ({}, None, lambda s: Path(s.getFirstItem().getFileName()).unlink(), "No such file"),
    ],
)
def test_the_form_names_what_is_wrong(project, values, edit, damage, message):
    source = new_input(project, simulated(count=5, ctf=True), edit)
    if damage:
        damage(source.get())
    (error,) = new(project, ProtPolarGMMClassify2D, inputParticles=source, **values).validate()
    assert message in error and "\n" not in error


def test_the_form_refuses_an_empty_or_missing_set(project):
    source = new_input(project, simulated(count=1), count=0)
    assert isinstance(source.get(), SetOfParticles)
    (error,) = new(project, ProtPolarGMMClassify2D, inputParticles=source).validate()
    assert "no enabled particles" in error
    assert new(project, ProtPolarGMMClassify2D).validate() == ["*Input particles* cannot be EMPTY."]
