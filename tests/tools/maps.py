"""Reconstructions made of a few blobs, whose every figure is known."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from polargmm_scipion.engine import Reconstruction
from polargmm_scipion.engine.models.maps.records import MapTests, Matched, Poses, States, Symmetries

BOX = 48
VOXEL_SIZE = 8.0  # Å; the box is nearly twice the molecule
DIAMETER = 200.0
WIDTH = 16.0  # Å, the standard deviation of a blob
#: x, y and z in Å. The core is an L in the plane z = 0, with a long arm along x.
CORE = (0, 0, 0), (35, 0, 0), (70, 0, 0), (0, 35, 0)
PARTNER = -50, -50, 0  # which the second state has
SUBUNIT = CORE[2]  # which it lacks
PICKS = 200
SHELLS = np.arange(BOX // 2 + 1)
TRIED = Symmetries(
    names=np.array(["D2", "C2", "C1", "D4", "C3"]),
    margins=np.array([0, 0.7, 2.2, 15.9, 30]),
    errors=np.array([0, 0.12, 0.2, 0.5, 1]),
)
#: The favoured group is slightly behind its subgroup.
CLOSE = Symmetries(
    names=np.array(["D2", "C2", "C1"]),
    margins=np.array([0, -0.25, 2.2]),
    errors=np.array([0, 0.1, 0.2]),
)


def blobs(*centres):
    z, y, x = (np.indices((BOX,) * 3) - BOX // 2) * VOXEL_SIZE
    squares = [(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 for a, b, c in centres]
    return np.exp(-np.array(squares) / (2 * WIDTH**2)).sum(axis=0).astype(np.float32)


def released(**changes):
    """A reliable map with the fields of release 0.3. Of 160 usable picks, 120 are selected."""
    volume = blobs(*CORE)
    rows = np.arange(PICKS)
    poses = Poses(
        angles=Rotation.random(PICKS, 0).as_euler("ZYZ"),
        origins=np.zeros((PICKS, 2)),
        halves=rows % 2,
        scores=np.ones(PICKS),
        selected=rows < 120,
        duplicate=rows >= 170,
        rejection=((rows >= 160) & (rows < 170)).astype(int),
    )
    images = np.stack([volume.sum(axis) for axis in range(3)])
    result = Reconstruction(
        volume=volume,
        half_maps=np.stack([volume, volume]),
        voxel_size=VOXEL_SIZE,
        fsc=1 - SHELLS / SHELLS[-1],
        resolution=19.2,
        band_limit=24.0,
        diameter=DIAMETER,
        symmetry="C1",
        reliable=True,
        reason="it passes every test",
        explained=1.1,
        agreement=0.97,
        scf=0.98,
        tilt=0,
        tilted_scf=0.98,
        particles=poses,
        classes=Matched(np.array([2, 5, 9]), images, images),
    )
    return replace(result, **changes)


def reliable(**changes):
    result = released()
    classes = replace(
        result.classes,
        correlations=np.array([0.97, np.nan, 0.41]),
        sizes=np.array([1200, 1, 30]),
        used=np.array([True, True, False]),
    )
    tests = MapTests(np.array([True, True]), np.array(["the classes are clear", "starts agree"]))
    newer = {"classes": classes, "tests": tests, "scf": 0.27, "coarse_scf": 0.93}
    return replace(result, **{**newer, **changes})


def doubted(**changes):
    """Its poses leave directions out, as those of a wrong map often do."""
    result = reliable(
        reliable=False,
        reason="starts disagree",
        tests=MapTests(
            np.array([True, False]), np.array(["the classes are clear", "starts disagree"])
        ),
        remedy="Try --symmetry auto.",
        scf=0.1,
        coarse_scf=0.699,
        tilt=30,
    )
    return replace(result, **changes)


def two_states(supported=True):
    """A quarter of the selected particles, and all the others, are of the second state."""
    result = reliable(symmetry="D2", symmetries=TRIED, symmetry_was_chosen=True)
    volumes = np.stack([result.volume, result.volume + blobs(PARTNER) - blobs(SUBUNIT)])
    states = States(
        volumes=volumes,
        half_maps=np.stack([volumes, volumes], axis=1),
        fsc=np.stack([result.fsc, result.fsc**2]),
        resolution=np.array([19.2, 27.4]),
        symmetries=np.array(["D2", "C1"]),
        supported=supported,
    )
    poses = replace(result.particles, states=(np.arange(PICKS) >= 90).astype(int))
    return replace(result, states=states, particles=poses)
