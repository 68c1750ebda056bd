"""Duplicates and filaments, from the input's columns to the outputs and on into RELION."""

import mrcfile
import numpy as np
import pytest

from polargmm_scipion.io import read_star

from ..io.files import OPTICS, names, write_mrc, write_text_star
from .sets import classify, polargmm, simulated, write_set
from .test_relion import relion

pytestmark = pytest.mark.usefixtures("no_report")


def test_a_second_pick_is_marked_unless_the_check_is_off(tmp_path, capsys):
    simulation = simulated()
    rows = np.r_[np.arange(200), np.arange(40)]
    picks = {"rlnMicrographName": rows // 20, "rlnCoordinateX": 500 * (rows % 20)}
    optics = {"rlnMicrographPixelSize": [1.0]}
    images = simulation.particles.images[rows]
    star = write_set(tmp_path, simulation, images, optics, **picks, rlnCoordinateY=[500] * 240)
    classify(star, tmp_path / "out")
    assert "Duplicates: 40 picks" in capsys.readouterr().out
    table = read_star(tmp_path / "out/particles.star")["particles"]
    assert sorted(rows[table["polargmmDuplicate"] == "1"]) == list(range(40))
    assert len(read_star(tmp_path / "out/selected.star")["particles"]["rlnImageName"]) == 200

    assert classify(star, tmp_path / "off", "--duplicate-distance=0").kept.all()
    assert capsys.readouterr().out.count("duplicate picks was skipped") == 1


def test_the_log_says_when_the_scale_of_coordinates_stays_unknown(tmp_path, capsys):
    picks = {"rlnMicrographName": range(240), "rlnCoordinateX": range(240)}
    star = write_set(tmp_path, simulated(), **picks, rlnCoordinateY=range(240))
    classify(star, tmp_path / "out", "--iterations=1")
    log = capsys.readouterr().out
    assert "too few boxes overlap" in log and "are dark" not in log


@pytest.fixture
def segments(tmp_path):
    """A wavy rod. As in RELION's picker, the prior is minus its direction in the image."""
    rng, count = np.random.default_rng(0), 150
    directions = rng.uniform(-180, 180, count)
    y, x = np.indices((32, 32)) - 16
    places = (x + 1j * y) * np.exp(-1j * np.radians(directions))[:, None, None]
    across = places.imag - 1.5 * np.sin(places.real / 2) - rng.normal(0, 1, (count, 1, 1))
    write_mrc(tmp_path / "a.mrcs", 3 * np.exp(-(across**2) / 8) + rng.normal(size=across.shape))
    table = {
        "rlnImageName": names(count),
        "rlnMicrographName": ["a.mrc"] * count,
        "rlnOpticsGroup": [1] * count,
        "rlnHelicalTubeID": 1 + np.arange(count) // 10,
        "rlnAnglePsiPrior": rng.normal(0, 2, count) - directions,
    }
    optics = {**OPTICS, "rlnImagePixelSize": [8.0]}
    return write_text_star(tmp_path / "p.star", optics=optics, particles=table)


def test_relion_takes_filaments_into_a_helical_class2d(segments, tmp_path, capsys):
    classify(segments, tmp_path / "out", "--classes=1")
    assert "Treated as filaments" in capsys.readouterr().out
    relion(
        tmp_path,
        "relion_refine --i out/selected.star --ref out/classes.star --o ./run --iter 1 "
        "--particle_diameter 230 --helical_outer_diameter 120 --bimodal_psi --sigma_psi 3 "
        "--helix --helical_rise_initial 50 --psi_step 4 --offset_range 3 --offset_step 1 "
        "--oversampling 0 --random_seed 1",
    )
    ours = read_star(tmp_path / "out/selected.star")["particles"]
    theirs = read_star(tmp_path / "run_it001_data.star")["particles"]
    order = np.argsort(theirs["rlnImageName"])
    apart = ours["rlnAnglePsi"].astype(float) - theirs["rlnAnglePsi"][order].astype(float)
    assert len(apart) > 140 and np.median(np.abs((apart + 90) % 180 - 90)) < 4
    for stack in ("out/classes.mrcs", "run_it001_classes.mrcs"):
        middle = mrcfile.read(tmp_path / stack).reshape(32, 32)[6:26, 6:26]
        assert middle.mean(axis=1).std() > 3 * middle.mean(axis=0).std()  # it lies horizontal


def test_filaments_can_be_turned_off(segments, tmp_path):
    assert not classify(segments, tmp_path / "out", "--no-filaments", "--iterations=1").filaments
    assert "rlnAngleTiltPrior" not in read_star(tmp_path / "out/particles.star")["particles"]


@pytest.mark.parametrize(
    "flag, said, unsaid",
    [
        ("--model=marginal", "Compared 218 Å of each segment", "Estimated"),  # 0.85 of 256 Å
        ("--model=polar", "segments for single particles", "Treated as filaments"),
    ],
)
def test_the_log_says_what_became_of_segments(segments, tmp_path, capsys, flag, said, unsaid):
    flags = "--classes=1", "--iterations=1", "--threads=1", flag
    assert polargmm("classify", segments, "--out", tmp_path / "out", *flags) == 0
    log = capsys.readouterr().out
    assert said in log and unsaid not in log
