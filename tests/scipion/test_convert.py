"""Conversion, held against the converters of Scipion's Xmipp and RELION plugins."""

import json

import numpy as np
import pytest
from pwem.constants import ALIGN_2D, ALIGN_PROJ
from pwem.convert import euler_matrix
from pwem.objects import Acquisition, Coordinate, Transform
from pyworkflow.object import Float, Integer
from relion.convert import OpticsGroups, writeSetOfParticles

from polargmm_scipion.convert import poses
from polargmm_scipion.convert.export import export_particles
from polargmm_scipion.convert.poses import Convention
from polargmm_scipion.io import read_particles, read_star
from polargmm_scipion.io.outputs import HAS_SIGNAL, MIRRORED

from .helpers import correlation, new_input, row_of, simulated, xmipp_average, xmipp_metadata

TWO_MICROSCOPES = """
data_optics
loop_
_rlnOpticsGroup
_rlnOpticsGroupName
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
_rlnCtfDataAreCtfPremultiplied
3 krios 300.0 2.7 0.1 0
7 arctica 200.0 1.4 0.07 1
"""


def with_poses(matrices, alignment=ALIGN_2D):
    def edit(particles, particle):
        particles.setAlignment(alignment)
        particle.setTransform(Transform(matrices[row_of(particle)]))

    return edit


def true_matrices(simulation, convention, mirrored=False):
    flags = np.full(len(simulation.psi), mirrored)
    texts = poses.to_matrices(simulation.psi, simulation.origins, flags, convention)
    return np.array([json.loads(text) for text in texts])


def exported(source, tmp_path, **options):
    export_particles(source.get(), tmp_path / "input.star", **options)
    return read_particles(tmp_path / "input.star").particles


def relion_origins(source, tmp_path):
    writeSetOfParticles(source.get(), str(tmp_path / "relion.star"))
    rows = read_star(tmp_path / "relion.star")["particles"]
    return rows, np.transpose([rows[f"rlnOrigin{axis}Angst"] for axis in "XY"]).astype(float)


@pytest.mark.parametrize("convention", Convention)
@pytest.mark.parametrize("seed", range(3))
def test_origins_survive_the_round_trip(convention, seed):
    random = np.random.default_rng(seed)
    psi, origins = random.uniform(-7, 7, 200), random.normal(0, 30, (200, 2))
    texts = poses.to_matrices(psi, origins, random.random(200) < 0.5, convention)
    found = poses.origins_2d(poses.parse_matrices(texts), convention)
    np.testing.assert_allclose(found, origins, atol=1e-4)


@pytest.mark.parametrize("box", [48, 49])
@pytest.mark.parametrize("mirrored", [False, True])
def test_xmipp_superposes_particles_with_their_true_poses(project, box, mirrored):
    simulation = simulated(box, count=12, views=1, snr=np.inf)
    edit = with_poses(true_matrices(simulation, Convention.SCIPION, mirrored))
    particles = [particle.clone() for particle in new_input(project, simulation, edit).get()]
    first, *others = (xmipp_average(xmipp_metadata([particle])) for particle in particles)
    assert min(correlation(first, other) for other in others) > 0.99


def test_relions_plugin_reads_our_relion_matrices(project, tmp_path):
    simulation = simulated(count=20)
    edit = with_poses(true_matrices(simulation, Convention.RELION))
    rows, origins = relion_origins(new_input(project, simulation, edit), tmp_path)
    np.testing.assert_allclose(origins, simulation.origins * simulation.pixel_size, atol=1e-3)
    turn = np.exp(1j * (np.radians(rows["rlnAnglePsi"].astype(float)) - simulation.psi))
    np.testing.assert_allclose(turn, 1, atol=1e-5)


@pytest.mark.parametrize("convention", Convention)
def test_incoming_shifts_are_detected_in_either_convention(project, tmp_path, convention):
    simulation = simulated(count=300, views=0, snr=0.03, ctf=True, max_shift=30, junk=0.2)
    source = new_input(project, simulation, with_poses(true_matrices(simulation, convention)))
    np.testing.assert_allclose(exported(source, tmp_path).origins, simulation.origins, atol=1e-3)
    forced = exported(source, tmp_path, convention=Convention(1 - convention))
    assert np.abs(forced.origins - simulation.origins).max() > 1
    assert exported(source, tmp_path, use_shifts=False).origins is None


def test_shifts_of_a_3d_refinement_are_read_as_relions_plugin_reads_them(project, tmp_path):
    simulation, random = simulated(count=20), np.random.default_rng(0)
    matrices = np.array([euler_matrix(*random.uniform(-3, 3, 3)) for _ in range(20)])
    matrices[:, :3, 3] = random.normal(0, 2, (20, 3))
    source = new_input(project, simulation, with_poses(matrices, ALIGN_PROJ))
    origins = exported(source, tmp_path).origins * simulation.pixel_size
    np.testing.assert_allclose(origins, relion_origins(source, tmp_path)[1], atol=1e-3)


@pytest.mark.parametrize("alignment", [ALIGN_2D, ALIGN_PROJ])
def test_in_plane_angles_are_read_as_relions_plugin_reads_them(project, tmp_path, alignment):
    angles = np.random.default_rng(0).uniform(-3, 3, (20, 3))
    if alignment == ALIGN_2D:
        angles[:, 1] = 0
    matrices = np.array([euler_matrix(*each, "szyz") for each in angles])
    source = new_input(project, simulated(count=20), with_poses(matrices, alignment))
    expected = relion_origins(source, tmp_path)[0]["rlnAnglePsi"].astype(float)
    columns = poses.angle_columns(matrices, alignment == ALIGN_PROJ)
    turn = np.exp(1j * np.radians(columns["rlnAnglePsi"] - expected))
    np.testing.assert_allclose(turn, 1, atol=1e-5)
    assert (MIRRORED in columns) == (alignment == ALIGN_2D)


@pytest.mark.parametrize("tilt, psi", [(0, 0.7), (np.pi, 0.3)])
def test_at_a_pole_psi_takes_the_whole_turn(tilt, psi):
    texts = poses.to_projection_matrices(np.array([[0.2, tilt, 0.5]]), np.zeros((1, 2)))
    columns = poses.angle_columns(poses.parse_matrices(texts), is_projection=True)
    assert columns["rlnAnglePsi"] == pytest.approx(np.degrees(psi))


def test_angles_and_mirrors_survive_the_round_trip():
    psi = np.linspace(-3, 3, 8)
    mirrored = np.arange(8) % 2 == 1
    texts = poses.to_matrices(psi, np.ones((8, 2)), mirrored, Convention.SCIPION)
    columns = poses.angle_columns(poses.parse_matrices(texts), is_projection=False)
    np.testing.assert_allclose(columns["rlnAnglePsi"], np.degrees(psi), atol=1e-5)
    np.testing.assert_array_equal(columns[MIRRORED], mirrored)


def test_optics_groups_phase_plates_and_phase_flipping_reach_the_engine(project, tmp_path):
    def edit(particles, particle):
        OpticsGroups.fromString(TWO_MICROSCOPES).toImages(particles)
        particles.setIsPhaseFlipped(True)
        particle._rlnOpticsGroup = Integer([3, 7][row_of(particle) % 2])
        particle.getCTF().setPhaseShift(80 if row_of(particle) else None)

    simulation = simulated(count=4, ctf=True)
    source = new_input(project, simulation, edit)
    particles = exported(source, tmp_path)
    ctf = particles.ctf.take(np.arange(4))
    assert ctf.voltage.tolist() == [300, 200, 300, 200]
    assert ctf.spherical_aberration.tolist() == [2.7, 1.4, 2.7, 1.4]
    assert ctf.premultiplied.tolist() == [False, True, False, True]
    assert ctf.phase_shift.tolist() == [0, 80, 80, 80]
    assert ctf.phase_flipped.all()
    np.testing.assert_allclose(ctf.defocus_v, simulation.particles.ctf.defocus_v, atol=0.01)
    assert particles.groups[0] == particles.groups[2] != particles.groups[1]
    assert exported(source, tmp_path, use_ctf=False).ctf is None


def test_joined_sets_keep_each_particles_microscope(project, tmp_path):
    def edit(particles, particle):
        own = Acquisition()
        own.copyInfo(particles.getAcquisition())
        own.setVoltage(200 if row_of(particle) < 2 else 300)
        particle.setAcquisition(own)

    particles = exported(new_input(project, simulated(count=3, ctf=True), edit), tmp_path)
    assert particles.ctf.take(np.arange(3)).voltage.tolist() == [200, 200, 300]
    assert particles.groups[0] == particles.groups[1] != particles.groups[2]


def test_picks_and_filaments_reach_the_engine_as_relions_plugin_writes_them(project, tmp_path):
    def edit(particles, particle):
        particle._rlnHelicalTubeID = Integer(1 + row_of(particle) % 2)
        particle.getCoordinate()._rlnAnglePsiPrior = Float(7.0 * row_of(particle))

    source = new_input(project, simulated(count=25), edit)
    writeSetOfParticles(source.get(), str(tmp_path / "relion.star"))
    ours, theirs = exported(source, tmp_path), read_star(tmp_path / "relion.star")["particles"]
    for axis, found in zip("XY", ours.coordinates.T):
        np.testing.assert_array_equal(found, theirs[f"rlnCoordinate{axis}"].astype(float))
    names = theirs["rlnMicrographName"]
    assert ((ours.micrographs[:, None] == ours.micrographs) == (names[:, None] == names)).all()
    assert ours.coordinate_pixel_size is None
    assert (ours.tubes[::2] == ours.tubes[0]).all() and ours.tubes[0] != ours.tubes[1]
    np.testing.assert_allclose(np.degrees(ours.psi_priors), 7.0 * np.arange(25), atol=1e-4)


def test_particles_without_a_place_share_no_micrograph(project, tmp_path):
    def edit(particles, particle):
        if row_of(particle) > 1:
            particle.setCoordinate(Coordinate())

    micrographs = exported(new_input(project, simulated(count=4), edit), tmp_path).micrographs
    assert micrographs[0] == micrographs[1] and len(set(micrographs)) == 3
    bare = new_input(project, simulated(count=2), lambda _, p: p.setCoordinate(None))
    assert exported(bare, tmp_path).coordinates is None


def test_micrographs_reach_the_engine_without_coordinates(project, tmp_path, monkeypatch):
    def edit(particles, particle):
        particle.setCoordinate(None)
        particle.setMicId(1 + row_of(particle) // 2)

    source = new_input(project, simulated(count=4), edit)
    assert exported(source, tmp_path).micrographs.tolist() == [0, 0, 1, 1]

    earlier = tmp_path / "earlier.star"
    with monkeypatch.context() as patch:
        patch.setattr("polargmm_scipion.convert.picks.micrograph_names", lambda items: {})
        export_particles(source.get(), earlier)
    without_names = earlier.read_bytes()
    export_particles(source.get(), earlier, need_picks=True)
    assert earlier.read_bytes() == without_names
    for _ in range(2):  # a column that is in no fingerprint does not bring them in either
        export_particles(source.get(), earlier, columns={HAS_SIGNAL: np.ones(4, bool)})
        assert "_rlnMicrographName" not in earlier.read_text()
