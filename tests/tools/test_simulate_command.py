import io
import shlex
import shutil
import subprocess

import mrcfile
import numpy as np
import pytest

from polargmm_scipion.cli import main
from polargmm_scipion.io import read_particles, read_star
from polargmm_scipion.simulate import Simulation, phantom, random_molecule

from .results import correlation, make

needs_relion = pytest.mark.skipif(not shutil.which("relion_project"), reason="needs RELION")


def simulate(out, options=""):
    return main(["simulate", "--out", str(out), *shlex.split(options)])


def test_the_files_hold_the_simulation_and_no_truth(tmp_path, capsys):
    out = tmp_path / "a 'set'"
    assert simulate(out, "--count 300 --box 33 --views 3 --ctf --max-shift 12 --junk 0.1") == 0
    expected = make(33, count=300, views=3, ctf=True, max_shift=12, junk=0.1)
    particles = read_particles(out / "particles.star").particles
    assert (particles.images[np.arange(300)] == expected.particles.images).all()
    assert particles.pixel_size == pytest.approx(expected.pixel_size)
    assert particles.ctf.defocus_u == pytest.approx(expected.ctf.defocus_u)
    assert mrcfile.validate(str(out / "particles.mrcs"), io.StringIO())
    labels = " ".join(read_star(out / "particles.star")["particles"])
    assert not any(word in labels for word in ("Class", "Psi", "Origin", "Junk"))
    truth = read_star(out / "truth.star")["particles"]
    assert (truth["rlnClassNumber"].astype(int) == expected.views + 1).all()
    advice = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert advice[:3] == ["polargmm", "classify", str(out / "particles.star")]
    assert advice[-6:] == f"--classes 3 --diameter {int(expected.diameter)} --max-shift 12".split()


@needs_relion
@pytest.mark.parametrize("box, ctf", [(48, ""), (48, "--ctf"), (33, "")])
def test_relion_projects_the_same_images(tmp_path, box, ctf):
    mrcfile.write(tmp_path / "map.mrc", phantom(box), voxel_size=5.0)
    recipe = f"--map {tmp_path}/map.mrc --count 8 --views 0 --snr inf --max-shift 20 {ctf}"
    assert simulate(tmp_path, recipe) == 0
    command = f"relion_project --i map.mrc --ang poses.star --o theirs --angpix 5 {ctf}"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    ours, theirs = (mrcfile.read(tmp_path / f"{name}.mrcs") for name in ("particles", "theirs"))
    theirs = np.roll(theirs, -(box % 2), axis=(1, 2))  # it centres an odd box one pixel further
    assert min(map(correlation, ours, theirs)) > 0.999


TWO_STATES = "--symmetry d3 --second-state 0.5 --count 10 --junk 0.2 --box 40 --views 0 --snr inf"


def test_the_truth_names_the_symmetry_and_the_states_until_it_is_replaced(tmp_path):
    assert simulate(tmp_path, f"{TWO_STATES} --seed 3") == 0
    truth = read_star(tmp_path / "truth.star")
    assert truth["molecule"]["rlnSymmetryGroup"].tolist() == ["D3"]
    assert sorted(truth["particles"]["polargmmState"]) == list("0011112222")
    assert (mrcfile.read(tmp_path / "truth_state1.mrc") == random_molecule(40, "D3", 3)).all()
    shown = (tmp_path / "particles.star").read_text()
    assert "State" not in shown and "Symmetry" not in shown

    assert simulate(tmp_path, "--count 4 --box 16 --overwrite") == 0
    assert "molecule" not in read_star(tmp_path / "truth.star")
    assert [path.name for path in tmp_path.glob("*.mrc")] == ["truth_state1.mrc"]


@needs_relion
def test_relion_projects_each_true_map_into_the_images_of_its_state(tmp_path):
    assert simulate(tmp_path, f"{TWO_STATES} --fill 0.7 --max-shift 15 --junk-kinds ice") == 0
    states = read_star(tmp_path / "poses.star")["particles"]["polargmmState"].astype(int)
    ours = mrcfile.read(tmp_path / "particles.mrcs")
    for state in (1, 2):
        command = f"relion_project --i truth_state{state}.mrc --ang poses.star --o theirs"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        matches = np.array(list(map(correlation, ours, mrcfile.read(tmp_path / "theirs.mrcs"))))
        assert ((matches > 0.998) == (states == state)).all()


@needs_relion
def test_relion_aligns_each_view_by_the_truth(tmp_path):
    recipe = "--count 8 --box 48 --views 2 --jitter 0 --snr inf --max-shift 20"
    assert simulate(tmp_path, recipe) == 0
    command = "relion_stack_create --i truth.star --o aligned --apply_transformation"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    views = read_star(tmp_path / "truth.star")["particles"]["rlnClassNumber"]
    alike = np.corrcoef(mrcfile.read(tmp_path / "aligned.mrcs").reshape(8, -1)) > 0.99
    assert (alike == (views[:, None] == views)).all()


def test_a_large_box_is_rendered_in_small_batches():
    batches = list(make(box=400, count=3, views=1, snr=np.inf).batches())
    assert [batch.shape for batch in batches] == [(1, 400, 400)] * 3


def test_an_earlier_set_outlives_a_refused_or_failed_run(tmp_path, capsys, monkeypatch):
    def files():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def fail(self):
        yield np.zeros((1, 16, 16))
        raise OSError(28, "No space left on device")

    assert simulate(tmp_path, "--count 4 --box 16") == 0
    before = files()
    assert simulate(tmp_path, "--count 5 --box 16") != 0
    assert "--overwrite" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "batches", fail)
        assert simulate(tmp_path, "--count 5 --box 16 --overwrite") != 0
    assert files() == before
    assert simulate(tmp_path, "--count 5 --box 16 --overwrite") == 0
    assert len(read_particles(tmp_path / "particles.star").particles) == 5


@pytest.mark.parametrize(
    "options, message",
    [
        ("--map missing.mrc", "missing.mrc"),
        ("--map stack.mrc", "stack.mrc has 16 x 16 x 3 voxels"),
        ("--map bare.mrc", "--pixel-size"),
        ("--map bare.mrc --pixel-size -1", "bare.mrc: the map's pixel size"),
        ("--symmetry D", "the symmetry is 'D'; give Cn or Dn"),
        ("--symmetry C2 --map bare.mrc", "give one of the two"),
        ("--box 0", "box is 0"),
        ("--junk 2", "junk is 2"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tmp_path, capsys, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    mrcfile.write("stack.mrc", phantom(16)[:3])
    mrcfile.write("bare.mrc", phantom(16))
    assert simulate("out", options) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()
