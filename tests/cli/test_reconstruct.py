"""`polargmm reconstruct`, with RELION's programs on what it writes."""

import json

import mrcfile
import numpy as np
import pytest

from polargmm_scipion.io import read_star
from polargmm_scipion.job import runner
from polargmm_scipion.job.checkpoint import Checkpoint

from ..engine.sets import correlation
from .sets import assert_one_line, polargmm, process
from .test_mpi import MPIRUN
from .test_relion import relion


def test_relion_rebuilds_the_map_from_our_poses(mapped):
    record = json.loads((mapped / "map/run.json").read_text())
    assert record["reliable"] is True and "left-out particles" in record["reason"]
    table = read_star(mapped / "map/selected.star")["particles"]
    assert len(table["rlnImageName"]) == record["selected"] > 580
    for name, subset in (("map", -1), ("half1", 1), ("half2", 2)):
        relion(
            mapped, f"relion_reconstruct --i map/selected.star --o r.mrc --ctf --subset {subset}"
        )
        ours, theirs = (mrcfile.read(mapped / file) for file in (f"map/{name}.mrc", "r.mrc"))
        assert correlation(ours, theirs) > 0.9
        assert np.polyfit(ours.ravel(), theirs.ravel(), 1)[0] == pytest.approx(1, abs=0.1)


def test_relion_refines_from_the_map_and_stays_there(mapped):
    options = "--ctf --iter 1 --healpix_order 2 --offset_range 1 --oversampling 0 --sigma_ang 5"
    options += " --ini_high 30 --particle_diameter 220 --dont_check_norm --random_seed 1"
    relion(mapped, f"relion_refine --i map/selected.star --ref map/map.mrc --o ./refined {options}")
    maps = (mrcfile.read(mapped / name) for name in ("map/map.mrc", "refined_it001_class001.mrc"))
    assert correlation(*maps) > 0.85


def test_two_ranks_make_a_map_from_a_star_file_of_classes(mapped, tmp_path):
    star = tmp_path / "theirs.star"
    star.write_bytes((mapped / "run/particles.star").read_bytes())
    words = "reconstruct", star, "--out", tmp_path / "map", "--diameter=180", "--image-root", mapped
    done = process(*words, launcher=MPIRUN)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("The map is reliable") == 1 and "hand is arbitrary" in done.stdout
    halves = read_star(tmp_path / "map/particles.star")["particles"]["rlnRandomSubset"]
    assert np.bincount(halves.astype(int)).tolist() == [0, 300, 300]
    relion(
        mapped, f"relion_reconstruct --i {tmp_path}/map/selected.star --o r.mrc --ctf --subset 1"
    )
    assert correlation(*map(mrcfile.read, (tmp_path / "map/half1.mrc", mapped / "r.mrc"))) > 0.9


def test_a_finished_map_is_not_made_again_nor_overwritten(mapped, capsys):
    words = "reconstruct", mapped / "run", "--out", mapped / "map"
    assert polargmm(*words, "--resume") == 0 and "already holds" in capsys.readouterr().out
    assert polargmm(*words, "--symmetry=C2") != 0
    assert_one_line(capsys.readouterr().err, "--overwrite")


@pytest.mark.parametrize(
    "flag, words",
    [
        ("--classes=1", "a map needs 200"),
        ("--classes=99", "no class 99"),
        ("--molecule=3", "no molecule 3"),
        ("--symmetry=Q", "give Cn or Dn"),
    ],
)
def test_bad_choices_are_refused(mapped, tmp_path, capsys, flag, words):
    assert polargmm("reconstruct", mapped / "run", "--out", tmp_path / "map", flag) != 0
    assert_one_line(capsys.readouterr().err, words)
    assert not (tmp_path / "map/run.json").exists()


def test_a_map_that_was_stopped_resumes_to_the_same_bits(mapped, tmp_path, capsys, monkeypatch):
    def stop(checkpoint, state, save=Checkpoint.save):
        save(checkpoint, state)
        if "firstC1.maps" in state:
            raise OSError("stopped")

    words = "reconstruct", mapped / "run", "--out", tmp_path, "--threads=1", "--resume"
    with monkeypatch.context() as patch:
        patch.setattr(runner, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Checkpoint, "save", stop)
        assert polargmm(*words) == 1
    assert polargmm(*words) == 0 and "Resuming from the checkpoint." in capsys.readouterr().out
    assert np.array_equal(
        *(mrcfile.read(folder / "map.mrc") for folder in (tmp_path, mapped / "map"))
    )
