"""The protocol that makes a 3D map, from its template, and its viewer."""

import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from pwem import Domain
from pwem.constants import ALIGN_PROJ
from pwem.emlib.image import ImageHandler
from pwem.objects import Volume
from pwem.protocols import ProtImportVolumes
from pyworkflow.object import Integer
from pyworkflow.viewer import DESKTOP_TKINTER
from relion.convert import writeSetOfParticles

from polargmm_scipion import __version__
from polargmm_scipion.convert.classes import RESOLUTION
from polargmm_scipion.convert.publish import snapshot
from polargmm_scipion.convert.volumes import read_reference
from polargmm_scipion.engine.models.maps.records import FILAMENTS
from polargmm_scipion.errors import InputError
from polargmm_scipion.io.archive import flatten, save_archive
from polargmm_scipion.job.reconstruct import read_classes
from polargmm_scipion.plots.reconstruction import PLOTS
from polargmm_scipion.protocols import ProtPolarGMMClassify2D, ProtPolarGMMReconstruct
from polargmm_scipion.viewers import PolarGMMMapViewer
from polargmm_scipion.wizards import PolarGMMDiameterWizard

from ..engine.sets import correlation
from .helpers import QUICK, members, new, new_input, output, resume, run, simulated
from .test_chaining import run_template
from .test_windows import opened


@pytest.fixture(scope="module")
def protocol(project):
    simulation = simulated(count=600, views=0, ctf=True, junk=0.1)
    return run_template(project, "clean-and-map", simulation, classes=12)[-1]


@pytest.fixture(scope="module")
def with_states(project, protocol):
    """Two states are asked of one molecule. The reference has twice the voxels of the first map."""
    finer = protocol.getResult().resampled(first_map(protocol), 64, voxel_size(protocol) / 2)
    mrcfile.write("finer.mrc", finer.astype(np.float32))
    ImageHandler().convert("finer.mrc", "finer.vol")
    return run(
        project,
        ProtPolarGMMReconstruct,
        inputClasses=protocol.inputClasses,
        referenceVolume=new_volume(project, "finer.vol", voxel_size(protocol) / 2),
        numberOfStates="2",
        flipHand=True,
        numberOfThreads=1,
    )


def first_map(protocol):
    return mrcfile.read(protocol.outputVolume.getFileName())


def voxel_size(protocol):
    return protocol.outputVolume.getSamplingRate()


def volume_at(location, sampling_rate):
    volume = Volume(location=location)
    volume.setSamplingRate(sampling_rate)
    return volume


def new_volume(project, location, sampling_rate):
    """Return a pointer to a volume."""
    owner = project.newProtocol(ProtImportVolumes)
    project.saveProtocol(owner)
    owner._defineOutputs(outputVolume=volume_at(location, sampling_rate))
    owner.setFinished()
    owner._store()
    return output(owner, "outputVolume")


def show(master, project, protocol, name):
    """Press one of the viewer's buttons, and return its views."""
    viewer = PolarGMMMapViewer(project=project, protocol=protocol)
    viewer.setProtocol(protocol)
    viewer.formWindow = master
    return viewer._getVisualizeDict()[name](name)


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
    (window,) = show(master, project, protocol, name)
    assert np.asarray(opened(window).canvas.buffer_rgba()).std() > 5
    window.close()


def test_one_state_gives_no_sets_of_maps(protocol):
    assert not protocol.hasAttribute("outputVolumes")
    assert not protocol.hasAttribute("outputClasses")
    assert "with no reference" in protocol.methods()[0]
    assert f"polargmm {__version__})" in protocol.methods()[0]


def test_a_map_records_the_ids_that_it_was_given(protocol):
    assert json.loads(protocol.lastIds.get())["fields"] == {}


def test_each_state_has_its_volume_and_its_class(with_states):
    poses = with_states.getResult().particles
    particles = [each.clone() for each in with_states.outputParticles]
    states = np.array([each._polargmm_state.get() for each in particles])
    probabilities = [each._polargmm_stateProbability.get() for each in particles]
    assert np.array_equal(states, poses.states[poses.selected] + 1)
    assert probabilities == pytest.approx(poses.state_probabilities[poses.selected])

    ids = np.array([each.getObjId() for each in particles])
    classes = with_states.outputClasses
    assert members(classes) == {state: ids[states == state].tolist() for state in (1, 2)}
    assert len(classes.getImages()) == len(particles)
    assert len(with_states.outputVolumes) == 2
    for state in (1, 2):
        item = classes[state]
        assert item.hasAlignmentProj()
        assert item.getFirstItem().getClassId() == state
        for volume in (item.getRepresentative(), with_states.outputVolumes[state]):
            assert volume.getFileName().endswith(f"state{state}.mrc")
            assert volume.getHalfMaps(asList=True)[1].endswith(f"state{state}_half2.mrc")
            assert volume.getDim() == (32, 32, 32)
            assert volume.getSamplingRate() == voxel_size(with_states)


def test_the_map_is_in_the_references_frame_but_flipped(protocol, with_states):
    mirrored = np.roll(first_map(protocol)[::-1], 1, axis=0)
    assert correlation(first_map(with_states), mirrored) > 0.9
    assert correlation(first_map(with_states), first_map(protocol)) < 0.85
    methods = with_states.methods()[0]
    for words in ("symmetry C1", "starting from the reference", "into 2 states", "reversed"):
        assert words in methods


def test_continue_publishes_the_states_again(project, with_states):
    before = members(with_states.outputClasses)
    assert "already holds this run's result" in resume(project, with_states)
    assert members(with_states.outputClasses) == before
    assert len(with_states.outputVolumes) == 2


def test_a_reference_is_read_from_any_of_scipions_locations(tmp_path):
    two = np.random.default_rng(0).random((2, 8, 8, 8), np.float32)
    mrcfile.write(tmp_path / "one.map", two[1], voxel_size=9)
    mrcfile.write(tmp_path / "two.mrc", two)
    for index, name in enumerate(("first.mrc", "second.mrc")):
        mrcfile.write(tmp_path / name, two[index])
        ImageHandler().convert(str(tmp_path / name), (index + 1, str(tmp_path / "two.stk")))
    ImageHandler().convert(str(tmp_path / "second.mrc"), str(tmp_path / "one.vol"))
    shutil.copy(tmp_path / "one.vol", tmp_path / "1@ 100%.vol")
    names = {"one.map": 0, "one.map:mrc": 1, "1@ 100%.vol": 0, "two.mrc": 2, "two.stk": 2}
    for name, index in names.items():
        reference = read_reference(volume_at((index, f"{tmp_path}/{name}"), 2.5))
        assert np.array_equal(reference.volume, two[1])
        assert reference.voxel_size == 2.5

    (tmp_path / "bad.vol").write_bytes((tmp_path / "one.vol").read_bytes()[:1500])
    with pytest.raises(InputError, match="truncated or not a .vol volume"):
        read_reference(volume_at(str(tmp_path / "bad.vol"), 2.5))


def test_chimerax_gets_every_state_and_difference(
    master, project, with_states, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CHIMERA_HOME", raising=False)
    (message,) = show(master, project, with_states, "chimerax")
    assert "scipion-em-chimera" in message.getMessage()

    asked = tmp_path / "asked"
    program = tmp_path / "bin" / "ChimeraX"
    program.parent.mkdir()
    record = f"import sys; open({str(asked)!r}, 'w').write('\\n'.join(sys.argv[1:]))"
    program.write_text(f"#!{sys.executable}\n{record}")
    program.chmod(0o755)
    moved = tmp_path / """it's "my" $HOME `id`"""
    out = moved / with_states.getJob().out
    shutil.copytree(with_states.getJob().out, out)
    monkeypatch.chdir(moved)
    names = "state1.mrc", "state2.mrc", "state2_difference.mrc"
    for variable, value in (("CHIMERA_HOME", tmp_path), ("PATH", program.parent)):
        with monkeypatch.context() as patch:
            patch.setenv(variable, str(value))
            asked.write_text("")
            assert show(master, project, with_states, "chimerax") == []
        for _ in range(600):
            if asked.read_text():
                break
            time.sleep(0.05)
        assert asked.read_text().splitlines() == [str(out / name) for name in names]


def test_members_of_classes_without_signal_stay_out_of_the_start(project, protocol, tmp_path):
    source = protocol.inputClasses.get()
    owner = project.newProtocol(ProtPolarGMMClassify2D)
    project.saveProtocol(owner)
    owner.makePathsAndClean()
    classes = snapshot(source, Path(owner._getPath("classes.sqlite")))
    faint = classes[1]
    getattr(faint, RESOLUTION).set(999)
    classes.update(faint)
    classes.write()
    owner._defineOutputs(outputClasses=classes)

    form = new(project, ProtPolarGMMReconstruct, inputClasses=output(owner, "outputClasses"))
    star = tmp_path / "input.star"
    form._export(form._join(form._split(), tmp_path / "members.sqlite"), star)
    _, classified = read_classes(star, None, None)
    is_faint = classified.ids[classified.labels] == 1
    assert classified.good[is_faint].any()
    assert not classified.starters[is_faint].any()
    assert classified.starters.sum() > 400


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

    (classified.getJob().out / "result.npz").unlink()  # the classes now pass for another program's
    assert mapped.validate() == [f"the input: {FILAMENTS}"]


def test_the_form_refuses_what_cannot_work(project, classified):
    classes = output(classified, "outputClasses")
    for values, words in [
        ({"symmetry": "X"}, "give Cn"),
        ({"numberOfStates": "7"}, "give 1 to 6, or auto"),
        ({"classIds": "77"}, "no class 77"),
        ({"classIds": "1"}, "a map needs 200"),
        ({"molecule": 0}, "no molecule 0"),
        ({"duplicateDistance": -1}, "give a value from 0"),
        ({"particleDiameter": 900}, "larger than the box"),
        ({"numberOfThreads": 0}, "give at least 1"),
        ({"referenceVolume": new_volume(project, "none.mrc:mrc", 2)}, "none.mrc: No such file"),
        ({"referenceVolume": new_volume(project, "none.vol", None)}, "no sampling rate"),
    ]:
        form = new(project, ProtPolarGMMReconstruct, inputClasses=classes, **values)
        assert words in form.validate()[0]
    for symmetry in ("i3", " Auto"):
        values = {"symmetry": symmetry, "numberOfStates": "auto"}
        assert not new(project, ProtPolarGMMReconstruct, inputClasses=classes, **values).validate()


def test_the_form_has_the_wand_that_its_help_names(protocol):
    assert (
        Domain.findWizards(protocol, DESKTOP_TKINTER)["particleDiameter"] is PolarGMMDiameterWizard
    )
