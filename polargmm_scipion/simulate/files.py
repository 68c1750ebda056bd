"""Maps in, simulated sets out."""

from __future__ import annotations

import shutil
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from scipy.spatial.transform import Rotation

from ..engine import Ctf
from ..errors import InputError
from ..io import Table, write_star
from ..io.atomic import replacing
from ..io.mrc import open_mrc
from ..io.outputs import STATE
from ..job.folder import make_writable
from .junk import KINDS
from .simulation import Simulation

_STACK = "particles.mrcs"
_STARS = ("truth.star", "poses.star", "particles.star")  # in the order of writing
_MAPS = ("truth_state1.mrc", "truth_state2.mrc")


def read_map(path: Path) -> tuple[np.ndarray, float]:
    """Return a cubic MRC map and the pixel size in its header, which is 0 if there is none."""
    try:
        source = open_mrc(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(set(source.shape)) != 1:
        sides = " x ".join(map(str, source.shape[::-1]))
        raise InputError(f"{path} has {sides} voxels; give a map in a cubic box")
    return source.read(np.arange(source.shape[0])), source.pixel_size


def check_folder(folder: Path, overwrite: bool) -> None:
    """Create the folder, and refuse one that holds a set unless that may be replaced."""
    make_writable(folder, "--out")
    for path in (folder / name for name in (_STACK, *_STARS, *_MAPS)):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another --out or add --overwrite")


def write_set(folder: Path, simulation: Simulation, symmetry: str | None = None) -> None:
    """Write the images, what a classifier may know of them, and the truth.

    `symmetry` is the molecule's point group, if that is known.
    """
    needed = 4 * simulation.recipe.count * simulation.box**2
    needed += sum(volume.nbytes for volume in simulation.maps)
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"{folder} has {free / 1e9:,.1f} GB free but the images need {needed / 1e9:,.1f} GB; "
            "lower --count or --box, or choose another --out"
        )
    with replacing(folder / _STACK) as file:
        file.write(_header(simulation))
        for images in simulation.batches():
            file.write(images.astype("<f4").tobytes())
        # An earlier set's truth must never stand beside these images.
        for name in (*_STARS, *_MAPS):
            (folder / name).unlink(missing_ok=True)
    for name, volume in zip(_MAPS, simulation.maps):
        _write_map(folder / name, volume, field=simulation.box * simulation.pixel_size)
    known, optics = _known(simulation), _optics(simulation)

    def blocks(columns: Table) -> dict[str, Table]:
        return {"optics": optics, "particles": {**known, **columns}}

    molecule = {"molecule": {"rlnSymmetryGroup": np.array([symmetry.upper()])}} if symmetry else {}
    contents = {**blocks(_truth(simulation)), **molecule}, blocks(_poses(simulation)), blocks({})
    for name, content in zip(_STARS, contents):
        write_star(folder / name, content)


def _write_map(path: Path, volume: np.ndarray, field: float) -> None:
    with mrcfile.new(str(path), volume) as file:
        file.voxel_size = field / len(volume)
        file.header.label[0] = "PolarGMM simulation"  # in place of the time, which would differ


def _header(simulation: Simulation) -> bytes:
    box, pixel = simulation.box, simulation.pixel_size
    header = np.zeros((), HEADER_DTYPE.newbyteorder("<"))
    fields = {
        **{"nx": box, "ny": box, "nz": simulation.recipe.count, "mode": 2},
        **{"mx": box, "my": box, "mz": 1, "cella": (box * pixel, box * pixel, pixel)},
        **{"cellb": (90, 90, 90), "mapc": 1, "mapr": 2, "maps": 3},
        **{"dmax": -1, "dmean": -2, "rms": -1},  # MRC2014's way to say "not computed"
        **{"nversion": 20140, "map": b"MAP ", "machst": (0x44, 0x44, 0, 0)},
    }
    for name, value in fields.items():
        header[name] = value
    return header.tobytes()


def _optics(simulation: Simulation) -> Table:
    microscope = simulation.ctf or Ctf(0, 0)
    values = {
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnOpticsGroup": 1,
        "rlnVoltage": microscope.voltage,
        "rlnSphericalAberration": microscope.spherical_aberration,
        "rlnAmplitudeContrast": microscope.amplitude_contrast,
        "rlnImagePixelSize": simulation.pixel_size,
        "rlnImageSize": simulation.box,
        "rlnImageDimensionality": 2,
    }
    return {label: np.array([value]) for label, value in values.items()}


def _known(simulation: Simulation) -> Table:
    count = simulation.recipe.count
    table = {
        "rlnImageName": np.array([f"{i:06d}@{_STACK}" for i in range(1, count + 1)], "S"),
        "rlnMicrographName": np.array([f"mic{i + 1:05d}.mrc" for i in simulation.micrographs], "S"),
        "rlnOpticsGroup": np.ones(count, int),
    }
    if simulation.ctf is not None:
        table["rlnDefocusU"] = np.asarray(simulation.ctf.defocus_u)
        table["rlnDefocusV"] = np.asarray(simulation.ctf.defocus_v)
        table["rlnDefocusAngle"] = np.asarray(simulation.ctf.defocus_angle)
    return table


def _origins(simulation: Simulation) -> Table:
    x, y = simulation.origins.T * simulation.pixel_size
    return {"rlnOriginXAngst": x, "rlnOriginYAngst": y}


def _states(simulation: Simulation) -> Table:
    return {STATE: simulation.states + 1} if simulation.recipe.second_state else {}


def _truth(simulation: Simulation) -> Table:
    """The perfect 2D classification. A set of every direction has no classes."""
    table = {"rlnClassNumber": simulation.views + 1} if simulation.recipe.views else {}
    table["rlnAnglePsi"] = np.degrees(simulation.psi)
    kinds = np.array(KINDS, "S")[simulation.junk]
    return {**table, **_origins(simulation), "polargmmJunk": kinds, **_states(simulation)}


def _poses(simulation: Simulation) -> Table:
    """The perfect 3D refinement."""
    rot, tilt, psi = Rotation.from_matrix(simulation.rotations).as_euler("ZYZ", degrees=True).T
    angles = {"rlnAngleRot": rot, "rlnAngleTilt": tilt, "rlnAnglePsi": psi}
    return {**angles, **_origins(simulation), **_states(simulation)}
