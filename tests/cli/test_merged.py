"""Two collections of one specimen, at different pixel sizes and boxes."""

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from polargmm_scipion.io import read_star

from ..io.files import OPTICS, names, write_mrc, write_text_star
from ..tools.results import correlation
from .sets import classify, polargmm, purity, simulated
from .test_relion import relion

pytestmark = pytest.mark.usefixtures("no_report")
SIMULATION, ZOOM, BOX = simulated(), 1.5, 52


@pytest.fixture
def merged(tmp_path):
    """The second half of the set has pixels that are ZOOM times finer, and a wider field."""
    images = SIMULATION.particles.images
    places = 16 + (np.indices((BOX, BOX)) - BOX // 2) / ZOOM
    finer = [ndimage.map_coordinates(image, places, mode="reflect") for image in images[120:]]
    write_mrc(tmp_path / "a.mrcs", images[:120])
    write_mrc(tmp_path / "b.mrcs", np.array(finer))
    optics = {label: column * 2 for label, column in OPTICS.items()}
    optics.update(rlnOpticsGroup=[1, 2], rlnOpticsGroupName=["a", "b"], rlnImageSize=[32, BOX])
    optics["rlnImagePixelSize"] = SIMULATION.pixel_size / np.array([1, ZOOM])
    table = {"rlnImageName": names(120) + names(120, "b.mrcs")}
    table.update(rlnOpticsGroup=np.repeat([1, 2], 120), rlnOriginX=[0] * 240, rlnOriginY=[0] * 240)
    return write_text_star(tmp_path / "p.star", optics=optics, particles=table)


def test_groups_share_classes_and_keep_their_own_optics_and_pixels(merged, tmp_path):
    result = classify(merged, tmp_path / "out")
    assert purity(result.particles.labels, SIMULATION.views) > 0.95
    written = read_star(tmp_path / "out/particles.star")
    assert_array_equal(written["optics"]["rlnImageSize"].astype(int), [32, BOX])
    sizes = written["optics"]["rlnImagePixelSize"].astype(float)
    assert_allclose(sizes, SIMULATION.pixel_size / np.array([1, ZOOM]))
    table = written["particles"]
    pixels, angstroms = table["rlnOriginX"].astype(float), table["rlnOriginXAngst"].astype(float)
    assert_allclose(pixels * sizes.repeat(120), angstroms, atol=1e-4)

    rows = {label: column[120:] for label, column in table.items()}
    optics = {label: column[1:] for label, column in written["optics"].items()}
    write_text_star(tmp_path / "finer.star", optics=optics, particles=rows)
    relion(tmp_path, "relion_stack_create --i finer.star --o turned --apply_transformation")
    turned, places = mrcfile.read(tmp_path / "turned.mrcs"), np.indices((32, 32)) - 16
    for label, ours in enumerate(result.classes.averages):
        theirs = turned[result.particles.labels[120:] == label].mean(axis=0)
        assert correlation(ours, ndimage.map_coordinates(theirs, BOX // 2 + ZOOM * places)) > 0.97


def test_centering_gives_each_group_its_own_pixels(merged, tmp_path):
    flags = "--method=em", "--diameter=180", "--threads=1"
    assert polargmm("center", merged, "--out", tmp_path / "out", *flags) == 0
    table = read_star(tmp_path / "out/particles.star")["particles"]
    origins = np.load(tmp_path / "out/origins.npy")
    assert_allclose(origins[:, 1], table["rlnOriginY"].astype(float), atol=1e-4)
    assert np.ptp(origins[120:]) > 1
