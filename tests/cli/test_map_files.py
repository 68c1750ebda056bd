"""The options and the files of `polargmm reconstruct`. A stand-in for the engine gives the maps."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from polargmm_scipion.engine.models.maps.records import States, Symmetries
from polargmm_scipion.io import maps, read_particles, read_star, write_star
from polargmm_scipion.io.next_steps import output_files, relion_commands

from ..engine.sets import correlation
from .sets import ENVIRONMENT, assert_one_line, classify, polargmm, simulated

BLOB = np.exp(-np.square(np.indices((32,) * 3).T - [20, 14, 12]).sum(axis=-1) / 8).astype("f4")
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(scope="module")
def result(mapped):
    return maps.load_reconstruction(mapped / "map" / maps.ARCHIVE)


@pytest.fixture
def written(mapped, tmp_path, monkeypatch):
    """Return a function that has the command write a result, and gives the engine's options."""

    def write(result, *flags, source=mapped / "run", status=0):
        options = {}

        def engine(particles, classified, **given):
            options.update(given, classified=classified)
            return result

        monkeypatch.setattr("polargmm_scipion.engine.reconstruct", engine)
        assert polargmm("reconstruct", source, "--out", tmp_path / "my map", *flags) == status
        return options

    monkeypatch.setattr("polargmm_scipion.job.reconstruct.write_map_report", lambda *_: None)
    return write


def with_states(result, count):
    """Each state has one `BLOB` more than the last."""
    blobs = np.arange(count, dtype="f4")[:, None, None, None] * BLOB
    states = States(
        volumes=result.volume + blobs,
        half_maps=result.half_maps + blobs[:, None],
        fsc=np.stack([result.fsc] * count),
        resolution=20.0 + np.arange(count),
        symmetries=np.array(["C2"] + ["C1"] * (count - 1)),
        supported=True,
    )
    poses = replace(
        result.particles, states=np.arange(600) % count, state_probabilities=np.full(600, 0.75)
    )
    return replace(result, states=states, particles=poses, symmetry="C2")


def particles_of(path):
    return read_star(path)["particles"]


def test_each_state_has_its_files_and_its_entry(result, written, tmp_path):
    tried = Symmetries(np.array(["C2", "C1"]), np.array([0, 0.5]), np.array([0, 0.125]))
    result = replace(with_states(result, 2), symmetries=tried)
    options = written(result, "--symmetry=Auto", "--states=2")
    assert (options["symmetry"], options["states"]) == ("auto", 2)
    out = tmp_path / "my map"
    assert {*os.listdir(out), "report.html"} == set(output_files(result))
    record = json.loads((out / "run.json").read_text())
    assert (record["symmetry"], record["settings"]["symmetry"]) == ("C2", "auto")
    assert record["symmetries"][1] == {"symmetry": "C1", "margin": 0.5, "error": 0.125}

    selected = particles_of(out / "selected.star")
    assert_array_equal(selected["polargmmStateProbability"].astype(float), 0.75)
    for state, entry in enumerate(record["states"]):
        own = particles_of(out / entry["files"]["particles"])
        rows = np.flatnonzero(result.particles.selected & (np.arange(600) % 2 == state))
        assert [int(name.split("@")[0]) - 1 for name in own["rlnImageName"]] == rows.tolist()
        assert set(own["polargmmState"].astype(int)) == {state + 1}
        assert (entry["particles"], entry["resolution"]) == (len(rows), 20 + state)
        half = mrcfile.read(out / f"state{state + 1}_half2.mrc")
        assert_allclose(half, result.half_maps[1] + state * BLOB, atol=1e-6)
        command = record["relion"][state]["refine"][-1]
        assert f"state{state + 1}.star" in command and f"--sym C{2 - state} " in command
    assert_array_equal(mrcfile.read(out / "map.mrc"), mrcfile.read(out / "state1.mrc"))
    assert_allclose(mrcfile.read(out / "state2_difference.mrc"), BLOB, atol=0.1)


def test_overwriting_clears_the_states_of_the_last_run_and_nothing_else(result, written, tmp_path):
    out = tmp_path / "my map"
    written(with_states(result, 3), "--states=3")
    (out / "state5.mrc").write_text("mine")
    written(with_states(result, 2), "--states=auto", "--overwrite")
    assert {path.name[:6] for path in out.glob("state*")} == {"state1", "state2", "state5"}
    written(result, "--overwrite")
    assert [path.read_text() for path in out.glob("state*")] == ["mine"]


def test_a_later_run_drops_the_states_columns(result, written, tmp_path):
    written(with_states(result, 2), "--states=2")
    star = shutil.copy(tmp_path / "my map/particles.star", tmp_path)
    written(
        replace(result, particles=replace(result.particles, states=None, state_probabilities=None)),
        "--overwrite",
        source=star,
    )
    classify(star, tmp_path / "run", "--iterations=1")
    for folder in ("my map", "run"):
        assert "polargmmState" not in (tmp_path / folder / "particles.star").read_text()


def test_the_new_options_reach_the_engine_and_make_another_run(result, written, tmp_path, capsys):
    reference = tmp_path / "theirs.mrc"
    mrcfile.write(reference, BLOB)
    flags = [f"--reference={reference}", "--reference-pixel-size=3", "--flip-hand"]
    options = written(replace(result, has_reference=True, flipped=True), *flags)
    assert options["flip_hand"] and options["reference"].voxel_size == 3
    assert_array_equal(options["reference"].volume, BLOB)
    assert b"the hand is opposite to the reference's" in (tmp_path / "my map/map.mrc").read_bytes()
    assert not written(result, *flags, "--states=1", "--resume")
    for others in (
        flags[:2],
        flags[2:],
        [*flags, "--reference-pixel-size=4"],
        [*flags, "--states=2"],
    ):
        written(result, *others, "--resume", status=1)
        assert_one_line(capsys.readouterr().err, "other inputs or options")


@pytest.mark.parametrize(
    "flag, words",
    [
        ("--states=0", "give 1 to 6, or auto"),
        ("--states=7", "give 1 to 6, or auto"),
        ("--states=1.5", "give 1 to 6, or auto"),
        ("--symmetry=I5", "I1 to I4, or auto"),
        ("--reference=none.mrc", "none.mrc: No such file"),
        ("--reference-pixel-size=2", "add --reference"),
    ],
)
def test_a_bad_option_is_refused(written, capsys, flag, words):
    written(None, flag, status=1)
    assert_one_line(capsys.readouterr().err, words)


def test_3d_poses_give_classes_of_views_and_keep_the_files_choice(
    mapped, result, written, tmp_path, capsys
):
    blocks = read_star(mapped / "map/particles.star")
    rows = np.arange(600)
    blocks["particles"].update(rlnClassNumber=np.where(rows % 4, 7, 2), rlnSelected=rows >= 50)
    star = tmp_path / "refined.star"
    write_star(star, blocks)
    root = f"--image-root={mapped}"
    classified = written(result, root, "--classes=7", source=star)["classified"]
    assert_array_equal(classified.good, (rows % 4 > 0) & (rows >= 50))
    assert classified.labels.max() > 10 and classified.mirrored.any()

    del blocks["particles"]["rlnClassNumber"]
    write_star(star, blocks)
    assert written(result, root, "--overwrite", source=star)["classified"].good.sum() == 550
    written(result, root, "--classes=7", source=star, status=1)
    assert_one_line(capsys.readouterr().err, "refined.star", "leave out --classes")


def test_a_large_box_keeps_its_maps_but_has_a_small_archive(result, tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "STORED_BOX", 24)
    result = with_states(result, 2)
    maps.write_maps(tmp_path, result, 32, result.voxel_size)
    stored = maps.load_reconstruction(tmp_path / maps.ARCHIVE)
    assert stored.states.half_maps.shape == (2, 2, 24, 24, 24)
    blob = stored.resampled(np.diff(stored.states.volumes, axis=0)[0], 32, result.voxel_size)
    assert_allclose(blob, BLOB, atol=0.01)
    whole = maps.load_uncropped(tmp_path, 32, result.voxel_size)
    assert_array_equal(whole.states.half_maps, result.states.half_maps)


def test_a_map_off_relions_axes_is_refined_without_symmetry(mapped, result):
    source = read_particles(mapped / "map/selected.star", phase_flipped=True)
    for on_axes, symmetry in ((True, "D7"), (False, "C1")):
        changed = replace(result, symmetry="D7", on_axes=on_axes)
        command = relion_commands(changed, source, mapped / "map").refine[-1]
        assert f"--sym {symmetry} " in command and "--ctf_phase_flipped" in command


def test_the_log_offers_no_refinement_of_a_map_that_is_not_reliable(result, written, capsys):
    written(replace(result, reliable=False, dark=True))
    assert "relion" not in capsys.readouterr().out.lower()


def shell(lines):
    allowed = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }
    env = {**os.environ, **ENVIRONMENT, **allowed}
    done = subprocess.run(" && ".join(lines), shell=True, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_relion_runs_the_commands_even_for_dark_particles(
    mapped, result, written, tmp_path, capsys
):
    mrcfile.write(tmp_path / "a.mrcs", -simulated(count=600, views=0, ctf=True).particles.images)
    star = shutil.copy(mapped / "run/particles.star", tmp_path)
    written(replace(result, dark=True), "--image-root", tmp_path, source=star)
    (commands,) = json.loads((tmp_path / "my map/run.json").read_text())["relion"]
    log = capsys.readouterr().out
    assert log.count("particles are dark") == 1
    assert all(line in log for line in commands["refine"])

    *before, refine = commands["refine"]
    for short in (
        "--offset_range 1",
        "--oversampling 0",
        "--auto_local_healpix_order 2",
        "--pad 1",
    ):
        refine = re.sub(rf"{short.split()[0]} \d", short, refine)
    # RELION moves its grid of poses at random, which sways a search as coarse as this one.
    refine += " --auto_iter_max 1 --perturb 0 --random_seed 1"
    assert "not a valid RELION argument" not in shell([*before, refine])
    refined = mrcfile.read(tmp_path / "my map/relion/map/run_it001_half1_class001.mrc")
    assert correlation(refined, -result.volume) > 0.85

    theirs = re.search(r"FINAL RESOLUTION: +(\S+)", shell(commands["postprocess"]))
    assert float(theirs[1]) == pytest.approx(result.resolution, rel=0.15)
