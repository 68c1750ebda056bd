import numpy as np
import pytest
from numpy.testing import assert_array_equal

from polargmm_scipion.io import load_result, read_particles, read_star

from .sets import assert_one_line, polargmm, purity, simulated, write_set

COUNT = 240


def sort(star, out, *flags):
    options = "--classes=3", "--diameter=180", "--threads=1", "--no-alignment"
    return polargmm("classify", star, "--out", out, *options, *flags)


def test_a_3d_pose_keeps_its_text(tmp_path, no_report):
    simulation = simulated(ctf=True)
    x, y = simulation.pixel_size * simulation.origins.T
    poses = {
        "rlnAngleRot": 10 * simulation.views,
        "rlnAngleTilt": np.full(COUNT, 40),
        "rlnAnglePsi": np.degrees(simulation.psi).round(2) % 360,
        "rlnOriginXAngst": x.round(2),
        "rlnOriginYAngst": y.round(2),
    }
    star = write_set(tmp_path, simulation, **poses, polargmmMirrored=np.arange(COUNT) % 2)
    assert sort(star, tmp_path / "run", "--iterations=10") == 0

    given = read_star(star)["particles"]
    written = read_star(tmp_path / "run/particles.star")["particles"]
    for label in poses:
        assert_array_equal(written[label], given[label])
    assert "polargmmMirrored" not in written  # it was left over from before the refinement
    result = load_result(tmp_path / "run/result.npz")
    assert result.no_alignment
    assert purity(result.particles.labels, simulation.views) > 0.99


def test_mirror_flags_are_handed_on(tmp_path, no_report):
    flags = np.arange(COUNT) % 2
    star = write_set(tmp_path, simulated(), rlnAnglePsi=np.zeros(COUNT), polargmmMirrored=flags)
    assert sort(star, tmp_path / "run", "--iterations=1") == 0
    assert_array_equal(read_particles(tmp_path / "run/particles.star").particles.mirrored, flags)


@pytest.mark.parametrize(
    "columns, flags, words",
    [
        ({}, [], "_rlnAnglePsi"),
        ({"rlnAnglePsi": [-999] * COUNT}, [], "_rlnAnglePsi"),
        ({"rlnAnglePsi": [0] * (COUNT - 1) + ["nan"]}, [], "_rlnAnglePsi"),
        ({"rlnAnglePsi": [0] * COUNT}, ["--ignore-shifts"], "leave out --ignore-shifts"),
    ],
)
def test_poses_that_cannot_be_kept_are_refused_at_once(tmp_path, capsys, columns, flags, words):
    assert sort(write_set(tmp_path, simulated(), **columns), tmp_path / "run", *flags) == 1
    assert_one_line(capsys.readouterr().err, words)
    assert not (tmp_path / "run").exists()
