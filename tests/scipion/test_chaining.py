"""The shipped templates, and chains with Scipion's RELION and Xmipp plugins."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from pwem.constants import ALIGN_2D
from pwem.objects import SetOfClasses2D, SetOfParticles
from pwem.protocols import ProtImportParticles
from relion.convert import writeSetOfParticles
from relion.protocols import ProtRelionClassify2D
from xmipp3 import convert as xmipp

from polargmm_scipion import cli, headless
from polargmm_scipion.convert.export import export_particles
from polargmm_scipion.io import read_particles, read_star, write_star
from polargmm_scipion.job.files import JobFiles
from polargmm_scipion.protocols import (
    ProtPolarGMMAlign2D,
    ProtPolarGMMClassify2D,
    ProtPolarGMMSelectClasses,
)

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
)


def run_template(project, name, simulation, **values):
    """Export the simulation as a RELION STAR file, and run a template on it."""
    star = Path(f"{name}.star").absolute()
    writeSetOfParticles(new_input(project, simulation).get(), str(star))
    values.update(star=star, pixelSize=simulation.pixel_size, diameter=190)
    protocols = headless.load_template(
        project, headless.TEMPLATES / f"{name}.json.template", **values
    )
    for protocol in protocols:
        protocol.numberOfThreads.set(1)
        if isinstance(protocol, ProtRelionClassify2D):  # or RELION takes its seed from the clock
            protocol.extraParams.set(f"{protocol.extraParams} --random_seed 1")
        headless.run(project, protocol)
    return protocols


@pytest.fixture(scope="module")
def with_relion(project):
    """Import, our classification and selection, then RELION from our averages."""
    simulation = simulated(count=150, ctf=True, snr=1)
    images = simulation.particles.images
    images /= images.std()  # as RELION requires
    values = {"classes": 3, "iterations": 2, "mask": 240}
    return simulation, run_template(project, "clean-for-relion", simulation, **values)


def test_relion_continues_from_our_selection_and_averages(with_relion):
    simulation, (imported, _, selected, relion) = with_relion
    assert imported.outputParticles.hasCTF()
    assert sum(map(len, relion.outputClasses)) == len(selected.outputParticles) > 140
    assert purity(relion.outputClasses, simulation.views) > 0.95
    for ours, theirs in zip(selected.outputAverages, relion.outputClasses):
        assert correlation(pixels(ours), pixels(theirs.getRepresentative())) > 0.8


def test_relions_classes_come_back_as_references_and_shifts(project, with_relion):
    simulation, (*_, relion) = with_relion
    classes = output(relion, "outputClasses")
    unranked = new(project, ProtPolarGMMSelectClasses, inputClasses=classes)
    assert "give a limit" in unranked.validate()[0]
    selected = run(project, ProtPolarGMMSelectClasses, inputClasses=classes, minSize=1)
    particles = output(selected, "outputParticles")
    values = {"inputParticles": particles, "inputReferences": classes, "alignOnly": True, **QUICK}
    aligned = run(project, ProtPolarGMMAlign2D, **values)

    ours, theirs = members(aligned.outputClasses), members(relion.outputClasses)
    assert sum(len(set(ours[number]) & set(ids)) for number, ids in theirs.items()) > 135
    start = read_particles(aligned.getJob().star).particles.origins
    truth = simulation.origins[[row_of(particle) for particle in particles.get()]]
    assert np.abs(start - truth).mean() < 0.5 * np.abs(truth).mean()


def test_relion_rebuilds_the_averages_through_its_plugins_converter(project, tmp_path):
    source = new_input(project, simulated(33, count=80, views=2, snr=3))
    values = {"inputParticles": source, "numberOfClasses": 2, "outputConvention": 1, **QUICK}
    for item in run(project, ProtPolarGMMClassify2D, **values).outputClasses:
        writeSetOfParticles(item, str(tmp_path / "class.star"))
        command = ["relion_stack_create", "--i", tmp_path / "class.star", "--o", tmp_path / "out"]
        subprocess.run([*command, "--apply_transformation"], check=True, capture_output=True)
        rebuilt = mrcfile.read(tmp_path / "out.mrcs").mean(axis=0)
        assert correlation(rebuilt, pixels(item.getRepresentative())) > 0.98


def test_classes_and_particles_pass_through_xmipps_converters(with_relion, tmp_path):
    _, (_, classified, *_) = with_relion
    xmipp.writeSetOfParticles(classified.outputParticles, str(tmp_path / "particles.xmd"))
    particles = SetOfParticles.create(str(tmp_path))
    xmipp.readSetOfParticles(str(tmp_path / "particles.xmd"), particles, alignType=ALIGN_2D)
    particles.write()
    assert len(particles) == len(classified.outputParticles)
    for before, after in zip(classified.outputParticles, particles):
        assert (after.getObjId(), after.getLocation()) == (before.getObjId(), before.getLocation())
        matrices = [particle.getTransform().getMatrix() for particle in (before, after)]
        np.testing.assert_allclose(*matrices, atol=1e-4)

    xmipp.writeSetOfClasses2D(classified.outputClasses, str(tmp_path / "classes.xmd"))
    classes = SetOfClasses2D.create(str(tmp_path))
    classes.setImages(output(classified, "outputParticles"))
    xmipp.readSetOfClasses2D(classes, str(tmp_path / "classes.xmd"))
    classes.write()
    assert members(classes) == members(classified.outputClasses)


def test_scipion_imports_the_star_file_of_a_run_and_its_priors_are_not_lost(project):
    source = new_input(project, simulated(count=30, ctf=True), name="stack.mrc").get()
    export_particles(source, Path("picked.star"))
    blocks = read_star("picked.star")
    priors = np.linspace(-170, 170, 30)
    blocks["particles"].update(rlnHelicalTubeID=np.ones(30, int), rlnAnglePsiPrior=priors)
    write_star("picked.star", blocks)
    options = ["--no-filaments", "--classes=1", "--diameter=190", "--threads=1"]
    assert not cli.main(["classify", "picked.star", "--out=for-import", *options])

    star = Path("for-import/particles.star").absolute()
    values = {"importFrom": ProtImportParticles.IMPORT_FROM_RELION, "starFile": str(star)}
    imported = run(project, ProtImportParticles, samplingRate=source.getSamplingRate(), **values)
    assert imported.outputParticles.getIdSet() == source.getIdSet()
    assert imported.outputParticles.hasAlignment2D()
    for particle in imported.outputParticles:
        same = source[particle.getObjId()]
        np.testing.assert_array_equal(pixels(particle), pixels(same))
        assert particle.getCoordinate().getPosition() == same.getCoordinate().getPosition()

    protocol = new(
        project, ProtPolarGMMClassify2D, inputParticles=output(imported, "outputParticles")
    )
    job = JobFiles(Path("from-import"))
    protocol._export(job, only=np.array(sorted(source.getIdSet())[5:]))
    found = read_particles(job.star).particles
    np.testing.assert_allclose(np.degrees(found.psi_priors), priors[5:], atol=1e-3)
    assert found.tubes is not None


def test_the_demo_runs_its_template_and_gives_a_scipion_that_finds_our_test(tmp_path):
    command = [sys.executable, "-m", "polargmm_scipion.demo", "my demo", "--particles", "300"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    gallery = done.stdout.split("Gallery:")[1].splitlines()[0].strip()
    assert Path(gallery).read_bytes().startswith(b"\x89PNG")
    assert "Kept " in done.stdout
    scipion, *arguments = shlex.split(done.stdout.splitlines()[-1])
    assert arguments == ["project", "demo1"]

    command = [scipion, "tests", "--grep", "polargmm", "--run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert re.search(r"PASSED.* 1 tests", done.stderr) and "FAILED" not in done.stderr, done.stderr


def test_the_registration_benchmark_reports_each_step(classified):
    script = Path(__file__).parents[2] / "benchmarks" / "registration.py"
    options = "--classes=2", "--diameter=190", "--max-shift=0", "--threads=1"
    command = [sys.executable, script, classified.getJob().out / "selected.star", *options]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    steps = [line.split()[0] for line in done.stdout.splitlines()[-3:]]
    assert steps == ["export", "classification", "registration"]
