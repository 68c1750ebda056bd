"""Files from RELION's and Warp's tomography, and single particles' files that resemble them."""

import pytest
from numpy.testing import assert_array_equal

from polargmm_scipion.io import read_particles

from .files import OPTICS, assert_refused, names, noise, write_mrc, write_set, write_text_star

TOMOGRAM = {"rlnTomoName": ["TS_01"] * 4}
WARP = {
    "rlnGroupName": ["TS_01_000", "TS_01_000", "TS_01_001", "TS_01_001"],
    "rlnCtfScalefactor": [1, 0.9986, 1, 0.9986],
    "rlnCtfBfactor": [-13, -26, -13, -26],
}
TILTS = {
    "Warp": WARP,
    "lower case": {label.lower(): column for label, column in WARP.items()},
    "numbered groups": {**WARP, "rlnGroupName": None, "rlnGroupNumber": [1, 1, 2, 2]},
    "names": {**TOMOGRAM, "rlnTomoParticleName": ["TS_01/1", "TS_01/2"] * 2},
    "ids": {**TOMOGRAM, "rlnTomoParticleId": [1, 1, 2, 2]},
}
NO_TILTS = {
    "regrouped": {**WARP, "rlnCtfScalefactor": [1] * 4},
    "scale of each particle": {**WARP, "rlnCtfScalefactor": [0.9, 1.1, 1.2, 0.8]},
    "scale of each micrograph": {
        "rlnGroupName": ["group_1"] * 4,
        "rlnCtfScalefactor": [0.9, 0.9, 0.8, 0.8],
        "rlnMicrographName": ["a.mrc", "a.mrc", "b.mrc", "b.mrc"],
    },
    "ids in each tomogram": {"rlnTomoName": ["a", "a", "b", "b"], "rlnTomoParticleId": [1, 2] * 2},
    "symmetry expansion": {**TILTS["names"], "rlnImageName": names(2) * 2},
}


def write_subtomograms(folder, prefix, dimensions):
    """Write what RELION 5 does: a file of five tilts or sections for each of three particles."""
    for row in range(3):
        write_mrc(folder / f"{row}_stack2d.mrcs", noise(5, seed=row))
    table = {
        "rlnTomoName": ["TS_01"] * 3,
        "rlnTomoParticleName": [f"TS_01/{row}" for row in range(3)],
        "rlnOpticsGroup": [1] * 3,
        "rlnTomoVisibleFrames": ["[0,1,1,1,1]"] * 3,
        "rlnImageName": [f"{prefix}{row}_stack2d.mrcs" for row in range(3)],
    }
    general = {"rlnTomoSubTomosAre2DStacks": [int(dimensions == 2)]}
    optics = {**OPTICS, "rlnImageDimensionality": [dimensions], "rlnCtfDataAreCtfCorrected": [1]}
    return write_text_star(folder / "p.star", general=general, optics=optics, particles=table)


def warnings(path):
    return [note for note in read_particles(path).notes if note.startswith("Warning")]


def test_relions_projections_for_2d_classification_are_read(tmp_path):
    path = write_subtomograms(tmp_path, "3@", dimensions=2)
    expected = [noise(5, seed=row)[2] for row in range(3)]
    assert_array_equal(read_particles(path).particles.images[:], expected)
    assert warnings(path) == []


@pytest.mark.parametrize(("dimensions", "words"), [(2, "stacks of tilts"), (3, "subtomograms;")])
def test_whole_stacks_and_volumes_are_refused(tmp_path, dimensions, words):
    path = write_subtomograms(tmp_path, "", dimensions)
    assert_refused(lambda: read_particles(path), words, "particles_for_class2d.star")


@pytest.mark.parametrize("case", TILTS)
def test_a_row_for_each_tilt_gets_a_warning(tmp_path, case):
    (warning,) = warnings(write_set(tmp_path, **TILTS[case]))
    assert "4 images seem to be tilts of 2 particles" in warning


@pytest.mark.parametrize("case", NO_TILTS)
def test_the_same_columns_on_distinct_particles_get_none(tmp_path, case):
    assert warnings(write_set(tmp_path, **NO_TILTS[case])) == []
