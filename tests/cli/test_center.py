import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from polargmm_scipion.io import read_star

from .sets import polargmm, simulated, write_set


@pytest.mark.parametrize(
    "flags, method", [([], "classes"), (["--method=em"], "em"), (["--iterations=12"], "em")]
)
def test_centering_writes_shifts_and_rejections(tmp_path, flags, method):
    simulation = simulated(ctf=True, max_shift=40.0)
    images = simulation.particles.images.copy()
    images[3, 0, 0], images[5] = np.nan, 1
    defocus = np.where(np.arange(240) == 7, np.nan, simulation.ctf.defocus_u)
    star, out = write_set(tmp_path, simulation, images, rlnDefocusU=defocus), tmp_path / "out"
    assert polargmm("center", star, "--out", out, "--diameter=180", "--max-shift=50", *flags) == 0
    assert json.loads((out / "run.json").read_text())["settings"]["method"] == method

    origins = np.load(out / "origins.npy")
    kept = np.isfinite(origins[:, 0])
    assert list(np.flatnonzero(~kept)) == [3, 5, 7]
    reasons = read_star(out / "rejected.star")["particles"]["polargmmRejection"]
    assert list(reasons) == ["nan_or_inf", "constant_image", "unusable_ctf"]
    table = read_star(out / "particles.star")["particles"]
    written = np.c_[table["rlnOriginXAngst"], table["rlnOriginYAngst"]].astype(float)
    assert_allclose(written, origins[kept] * simulation.pixel_size, atol=1e-4)
    assert np.std((origins - simulation.origins)[kept]) < np.std(simulation.origins) / 2
