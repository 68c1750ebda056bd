"""The comparison with a git revision runs each side's own code. No duration is asserted."""

import shutil
import subprocess
import sys

import pytest

from polargmm_scipion.cli import main
from polargmm_scipion.evaluate import evaluate_files

from .test_benchmarks import BENCHMARKS, benchmark, row

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A copy of the project whose one commit always asks for a single class."""
    root = tmp_path_factory.mktemp("repository")
    for name in ("benchmarks", "polargmm_scipion"):
        shutil.copytree(BENCHMARKS.parent / name, root / name)
    entry = root / "polargmm_scipion" / "__main__.py"
    source = entry.read_text()
    entry.write_text(f"import sys\nsys.argv.append('--classes=1')\nexec({source!r})")
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.org"
    for command in ("init -q", "add .", "commit --no-gpg-sign -qm one"):
        subprocess.check_call([*git, *command.split()], cwd=root)
    entry.write_text(source)
    return root


def compare(repository, options, cwd):
    rows = benchmark(repository / "benchmarks/compare.py", f"HEAD --repeats 1 {options}", cwd)[0]
    costs, quality = rows[:4], rows[4:]
    assert costs[2][-2:] == ["1.00", "1.00"] and costs[3][1] == "checkout"
    return quality, costs[2][1]


def test_a_simulated_set_even_from_within_the_checkout(repository):
    options = "--sets rare --count 200 --box 32 --flags=--classes=3"
    quality, revision = compare(repository, options, repository)
    assert row(quality, "rare", revision)[1] == "1"
    assert int(row(quality, "rare", "checkout")[1]) > 1
    figures = evaluate_files(repository / "kept/rare-checkout-0", repository / "kept/rare")
    assert row(quality, "rare", "checkout")[3] == f"{figures['acc']:.3f}"


def test_a_users_file_and_flags(repository, tmp_path):
    recipe = ["--count=80", "--box=24", "--views=2", "--snr=2"]
    assert main(["simulate", "--out", str(tmp_path / "mine"), *recipe]) == 0
    options = "--star mine/particles.star --flags=--classes=2"
    quality, revision = compare(repository, options, tmp_path)
    assert [row(quality, "particles", side)[1] for side in (revision, "checkout")] == ["1", "2"]


def test_an_unknown_revision_is_named(repository):
    command = [sys.executable, repository / "benchmarks/compare.py", "nowhere"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode and "nowhere" in done.stderr and "Traceback" not in done.stderr
