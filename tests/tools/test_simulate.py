import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from polargmm_scipion.errors import InputError
from polargmm_scipion.simulate import PHANTOM_FIELD, Recipe, phantom, random_molecule, simulate

from .results import correlation, make


def aligned(image, psi, origin):
    """The point r lands at R(psi) (r + origin)."""
    centre = len(image) // 2
    y, x = np.indices(image.shape) - centre
    source = (x + 1j * y) * np.exp(-1j * psi) - complex(*origin)
    return ndimage.map_coordinates(image, [source.imag + centre, source.real + centre])


def best_match(a, b, turns=range(0, 360, 6)):
    return max(correlation(a, aligned(b, np.radians(turn), (0, 0))) for turn in turns)


@pytest.mark.parametrize("box", [32, 33])
def test_projections_are_line_integrals(box):
    volume = phantom(box)
    simulation = make(box, count=4, views=0, snr=np.inf, max_shift=25)
    z, y, x = np.indices(volume.shape).reshape(3, -1) - box // 2
    for image, rotation, (dx, dy) in zip(
        simulation.particles.images, simulation.rotations, simulation.origins
    ):
        points = rotation @ [x + dx, y + dy, z] + box // 2
        expected = ndimage.map_coordinates(volume, points[::-1]).reshape(volume.shape).sum(axis=0)
        assert np.linalg.norm(image - expected) < 0.04 * np.linalg.norm(expected)


@pytest.mark.parametrize("side, box", [(32, 32), (33, 33), (48, 31), (32, 45)])
def test_true_poses_align_a_view_and_no_other(side, box):
    simulation = make(side, box=box, count=9, views=3, jitter=0, snr=np.inf, max_shift=25)
    images = map(aligned, simulation.particles.images, simulation.psi, simulation.origins)
    alike = np.corrcoef([image.ravel() for image in images]) > 0.995
    assert (alike == (simulation.views[:, None] == simulation.views)).all()
    assert simulation.pixel_size == pytest.approx(PHANTOM_FIELD / box)


def test_the_phantom_has_a_hand_and_no_symmetry():
    for image in make(48, count=4, views=0, snr=np.inf).particles.images:
        assert best_match(image, image[:, ::-1]) < 0.95
        assert best_match(image, image, range(30, 331, 6)) < 0.92


def test_views_of_a_symmetric_map_are_distinct():
    volume = phantom(33)
    volume = sum(np.rot90(volume, turns, (1, 2)) for turns in range(4))
    volume = volume + np.rot90(volume, 2, (0, 1))
    for seed in range(3):
        recipe = Recipe(count=4, views=4, jitter=0, seed=seed)
        poses = Rotation.from_matrix(simulate(volume, 9.0, recipe).rotations)
        directions = poses.apply([0, 0, 1])
        for element in Rotation.create_group("D4"):
            closeness = directions @ element.apply(directions).T
            assert closeness[~np.eye(4, dtype=bool)].max() < np.cos(np.radians(12))


def turned(volume, matrix):
    points = np.indices(volume.shape).reshape(3, -1)[::-1] - len(volume) // 2
    return ndimage.map_coordinates(volume, (matrix @ points)[::-1] + len(volume) // 2, order=1)


@pytest.mark.parametrize(
    "symmetry, larger", [("C1", "C2"), ("C3", "D3"), ("C4", "C8"), ("D3", "D6"), ("O", "I")]
)
def test_a_random_molecule_has_its_symmetry_and_no_more(symmetry, larger):
    volume = random_molecule(40, symmetry, seed=1)

    def least_match(matrices):
        return min(correlation(volume, turned(volume, matrix)) for matrix in matrices)

    assert least_match(Rotation.create_group(symmetry).as_matrix()) > 0.99
    assert least_match(Rotation.create_group(larger).as_matrix()) < 0.9
    assert least_match([-np.eye(3)]) < 0.95
    assert 160 < simulate(volume, PHANTOM_FIELD / 40, Recipe(1, views=0)).diameter < 210
    assert (volume == random_molecule(40, symmetry, seed=1)).all()
    assert correlation(volume, random_molecule(40, symmetry, seed=2)) < 0.9


def test_a_second_state_adds_one_partner_to_exactly_the_marked_particles():
    recipe = {"count": 50, "views": 0, "junk": 0.2, "snr": np.inf}
    plain, mixed = make(**recipe), make(**recipe, second_state=0.25)
    assert np.bincount(mixed.states + 1).tolist() == [10, 30, 10]
    first, second = mixed.maps
    partner = second - first
    assert (first == phantom(32)).all() and 0.05 < partner.sum() / first.sum() < 0.5
    assert ndimage.label(second > 0.1)[1] == 1  # it touches the molecule
    places = np.argwhere(partner > 0.2)
    assert np.ptp(places, axis=0).max() < 0.4 * plain.diameter / plain.pixel_size
    assert np.linalg.norm(places - 16, axis=1).max() < mixed.diameter / mixed.pixel_size / 2 + 1

    added = mixed.particles.images - plain.particles.images
    assert not added[mixed.states == 0].any()
    for row in np.flatnonzero(mixed.states == 1):
        expected = turned(partner, mixed.rotations[row]).reshape(partner.shape).sum(axis=0)
        assert correlation(added[row], expected) > 0.97


@pytest.mark.parametrize("ctf", [False, True])
def test_snr_is_the_ratio_of_variances(ctf):
    noise = make(count=300, snr=0, ctf=ctf).particles.images
    signal = make(count=300, snr=0.3, ctf=ctf).particles.images - noise
    assert noise.var() == pytest.approx(1, rel=0.02)
    assert signal.var(axis=(1, 2)).mean() == pytest.approx(0.3, rel=0.05)
    assert (correlation(noise[:, 1:], noise[:, :-1]) > 0.03) == ctf


def test_populations_shifts_and_jitter_follow_the_recipe():
    simulation = make(count=7000, views=3, rarest=0.25, max_shift=30, jitter=3)
    assert np.bincount(simulation.views).tolist() == [4000, 2000, 1000]
    radii = np.hypot(*simulation.origins.T) * simulation.pixel_size
    assert 29.9 < radii.max() <= 30
    assert np.mean(radii < 15) == pytest.approx(0.25, abs=0.02)
    directions = simulation.rotations[simulation.views == 0, :, 2]
    assert np.degrees(np.sqrt(directions.var(axis=0).sum() / 2)) == pytest.approx(3, rel=0.05)


def test_junk_replaces_exactly_the_marked_particles():
    simulation = make(count=60, junk=0.5, snr=np.inf, dark=True)
    unspoilt = (simulation.particles.images == -simulation.clean(np.arange(60))).all(axis=(1, 2))
    assert unspoilt.sum() == 30
    assert (unspoilt == (simulation.junk == 0)).all()
    assert (unspoilt == (simulation.views >= 0)).all()
    assert set(simulation.junk) == {0, 1, 2, 3, 4}


def test_neighbours_lie_around_the_particle_and_leave_it_and_the_noise_alone():
    recipe = {"count": 40, "fill": 0.4, "box": 48, "snr": 1, "max_shift": 20}
    alone, crowded = make(**recipe), make(**recipe, neighbours=4)
    added = crowded.particles.images - alone.particles.images
    mean = np.mean([aligned(*each) for each in zip(added, np.zeros(40), alone.origins)], axis=0)
    radius = np.hypot(*(np.indices(mean.shape) - 24)) * alone.pixel_size / alone.diameter
    assert np.abs(mean[radius < 0.45]).max() < 0.03 * mean[np.abs(radius - 1) < 0.1].mean()


def test_each_further_kind_of_junk_has_its_own_mass_and_place():
    def mean(kind):
        recipe = {"count": 30, "fill": 0.4, "box": 48, "snr": np.inf, "junk_kinds": kind}
        return make(**recipe, junk=1).particles.images.mean(axis=0)

    lump, aggregate, between, membrane = map(mean, ["lump", "aggregate", "between", "membrane"])
    mass = make(count=1, fill=0.4, box=48, snr=np.inf).particles.images.sum()
    assert [lump.sum(), between.sum()] == pytest.approx([mass, 2 * mass], rel=0.02)
    assert 2 * mass < aggregate.sum() < 4 * mass
    assert between[24, 24] < 0.3 * between.max() and membrane[0].mean() > 0.1 * membrane.max()
    assert len(set(make(count=200, junk=1, junk_kinds="all").junk)) == 9


@pytest.mark.parametrize("dark", [False, True])
def test_picked_noise_matches_its_template_as_well_as_the_best_of_many_would(dark):
    simulation = make(count=20, junk=1, junk_kinds="noise", dark=dark)
    images, templates = simulation.particles.images, simulation.clean(np.arange(20))
    scores = [correlation(*pair) * simulation.box for pair in zip(images, templates)]
    np.testing.assert_allclose(scores, -4.5 if dark else 4.5, rtol=0.1)


def test_fill_sets_the_field_of_view():
    simulation = make(48, count=20, views=0, box=40, fill=0.8, snr=np.inf)
    assert simulation.diameter / simulation.pixel_size == pytest.approx(32, abs=1)
    mean = simulation.particles.images.mean(axis=0)
    radius = np.hypot(*(np.indices(mean.shape) - 20))
    assert mean[radius <= 16].sum() > 0.98 * mean.sum() > mean[radius <= 12].sum()


def test_the_seed_decides_everything():
    first, again, other = (
        make(count=5, ctf=True, junk=0.4, max_shift=9, seed=seed).particles.images
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert correlation(first, other) < 0.5


@pytest.mark.parametrize(
    "volume, recipe, message",
    [
        (np.ones((8, 8)), {}, "give a cube"),
        (np.ones((8, 9, 9)), {}, "give a cube"),
        (np.zeros((8, 8, 8)), {}, "no positive density"),
        (np.full((8, 8, 8), np.nan), {}, "NaN"),
        (phantom(16), {"max_shift": 9}, "leaves the box"),
        (np.ones((80, 80, 80)) + np.arange(80), {"fill": 0.1}, "pads the map"),
        (phantom(16), {"junk_kinds": "ice,gold"}, "give all, or any of empty,ice"),
        (np.ones((8, 8, 8)) + np.arange(8), {"second_state": 0.5}, "no room"),
        (phantom(16), {"second_state": 2}, "second state is 2"),
        (phantom(16), {"count": 0}, "count is 0"),
        (phantom(16), {"snr": np.nan}, "snr is nan"),
    ],
)
def test_bad_input_is_named(volume, recipe, message):
    with pytest.raises(InputError, match=message):
        simulate(volume, 1.0, Recipe(**recipe))
