"""Each benchmark runs to its tables on a tiny input. No duration is asserted."""

import importlib
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import mrcfile
import numpy as np
import pytest

from polargmm_scipion.cli import main
from polargmm_scipion.evaluate import evaluate_files
from polargmm_scipion.io import read_star, write_star
from polargmm_scipion.simulate import phantom

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def benchmark(name, options, cwd):
    """Return the rows of every printed table, and the whole output."""
    command = [sys.executable, BENCHMARKS / name, "--keep", "kept", *options.split()]
    output = subprocess.check_output(command, cwd=cwd, text=True)
    lines = (line for line in output.splitlines() if line.startswith("|"))
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines], output


def row(rows, *start):
    return next(cells[len(start) :] for cells in rows if tuple(cells[: len(start)]) == start)


@pytest.fixture
def small_set(tmp_path):
    recipe = ["--count=40", "--box=24", "--views=2", "--snr=2", "--ctf"]
    assert main(["simulate", "--out", str(tmp_path / "ctf"), *recipe]) == 0
    (tmp_path / "ctf.flags").write_text("--classes 2 --diameter 180 --max-shift 0\n")
    return tmp_path / "ctf"


def test_the_harness_counts_descendants_and_stops_at_a_failure():
    run = runpy.run_path(str(BENCHMARKS / "harness.py"))["run"]
    work = "import time; kept = b'x' * 2**28; print(time.process_time())"
    done = run(["sh", "-c", '"$0" -c "$1"; true', sys.executable, work])
    assert done.cpu >= float(done.output) > 0
    assert done.peak > 2**28
    with pytest.raises(SystemExit, match="failed:\nlast words"):
        run([sys.executable, "-c", "raise SystemExit('last words')"])


def test_paper(tmp_path):
    mrcfile.write(tmp_path / "emd_5995.mrc", phantom(24), voxel_size=12.5)
    options = ". --count 40 --box 24 --views 2 --seeds 1 --models polar"
    rows, _ = benchmark("paper.py", options, tmp_path)
    shifted = tmp_path / "kept" / "emd_5995-t"
    figures = evaluate_files(f"{shifted}-polar-0", shifted)
    assert row(rows, "emd_5995-t", "polar") == [f"{value:.3f}" for value in figures.values()]
    assert row(rows, "Bgal-T", "RELION (paper)")[-1] == "9.53 ± 0.16"
    assert row(rows, "EMAN2 (paper)") == ["11,880", "20,880"]
    truth = read_star(shifted / "truth.star")
    pixel = float(truth["optics"]["rlnImagePixelSize"][0])
    assert 1.6 < abs(truth["particles"]["rlnOriginXAngst"].astype(float)).max() / pixel < 2.5


def test_quality_reuses_a_set_and_asks_the_given_scorer(small_set, tmp_path):
    scorer = "import os, sys; print('{\"explained\": %d}' % sum(map(os.path.exists, sys.argv[1:])))"
    (tmp_path / "score.py").write_text(scorer)
    rows, _ = benchmark("quality.py", ". --work . --sets ctf --seeds 1", tmp_path)
    assert row(rows, "ctf", "marginal")[0] == "4.000"  # the set and three outputs
    assert row(rows, "ctf", "RELION 5 VDAM")[:2] == ["0.520", "0.929"]


@pytest.mark.skipif(not shutil.which("relion_refine"), reason="needs RELION")
def test_speed(small_set, tmp_path):
    options = "--set ctf --threads 1 --repeats 1 --relion relion_refine --relion-iterations 1"
    rows, output = benchmark("speed.py", options, tmp_path)
    theirs = evaluate_files(tmp_path / "kept/relion/run_it001_data.star", small_set)
    assert f"{theirs['acc']:.3f}" in next(cells for cells in rows if cells[0].startswith("RELION"))
    assert row(rows, "stage") == ["1 thread"]
    assert "CPU acceleration" in output


def test_the_held_out_gain_rewards_true_poses_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    recipe = ["--count=200", "--box=32", "--views=2", "--snr=0.3", "--ctf", "--max-shift=25"]
    assert main(["simulate", "--out", str(tmp_path), *recipe]) == 0
    held = importlib.import_module("prediction").HeldOut(tmp_path / "particles.star", None, 1)
    truth, rng = read_star(tmp_path / "truth.star")["particles"], np.random.default_rng(0)
    truth["rlnImageName"] = np.char.replace(truth["rlnImageName"], "particles", "copies")

    def detail(**changes):
        write_star(tmp_path / "result.star", {"particles": {**truth, **changes}})
        return held.score(tmp_path / "result.star", 180)["detail"]

    psi, best = truth["rlnAnglePsi"].astype(float), detail()
    assert best > 1.3 * detail(rlnClassNumber=np.ones(200, int)) > 0
    assert best > 1.3 * detail(rlnAnglePsi=psi + rng.normal(0, 10, 200))
    assert abs(detail(rlnAnglePsi=-psi)) < 0.1 * best
    assert detail(rlnClassNumber=np.arange(200)) == 0


@pytest.mark.skipif(not shutil.which("relion_refine"), reason="needs RELION")
def test_held_out_copies_go_to_both_programs(small_set, tmp_path):
    options = "ctf/particles.star --classes 2 --diameter 180 --count 32"
    rows, output = benchmark(
        "heldout.py", f"{options} --relion relion_refine --iterations 1", tmp_path
    )
    assert float(row(rows, "PolarGMM")[2]) > 0 and rows[-1][0].startswith("RELION")
    assert "times less CPU" in output
    data = tmp_path / "kept/relion/run_it001_data.star"
    for seed, reused in ((1, True), (2, False)):
        before = data.stat().st_mtime_ns
        again = f"{options} --relion relion_refine --iterations 1 --seed {seed}"
        assert (benchmark("heldout.py", again, tmp_path)[0][-1] == rows[-1]) == reused
        assert (data.stat().st_mtime_ns == before) == reused
    original, copies = (
        np.fft.rfft2(mrcfile.read(path))
        for path in (small_set / "particles.mrcs", tmp_path / "kept/copies/copies.mrcs")
    )
    turns = np.abs(np.angle(copies[:, None] * original.conj()))[..., 1:8, 1:8]
    assert np.mean(turns > 1e-3, axis=(2, 3)).min(axis=1).mean() == pytest.approx(1 / 8, abs=0.03)


def test_shares_add_up_to_the_job(small_set):
    options = "--classes=2", "--diameter=180"
    command = [sys.executable, BENCHMARKS / "shares.py", small_set / "particles.star", *options]
    output = subprocess.check_output(command, text=True)
    rows = [line.split("|")[1:-1] for line in output.splitlines() if line.startswith("|")][2:]
    *stages, whole = (float(cells[1]) for cells in rows)
    assert sum(stages) == pytest.approx(whole, abs=0.05)
    serial = {cells[0].strip(): cells[2].strip() for cells in rows}
    assert serial["start-up"] == "100.0%" != serial["fit"]


def test_the_clock_of_many_cores_waits_for_the_slowest_core_and_for_the_caller(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    shares, clock = importlib.import_module("shares"), [0.0]
    monkeypatch.setattr(shares, "time", SimpleNamespace(perf_counter=lambda: sum(clock)))
    meter = shares.Meter(2)
    for _ in meter._map(clock.append, [5, 1, 1, 4]):  # they end at 5, 1, 2 and 6
        clock.append(0.25)
    assert meter._now() == 6.25 and sum(meter.shared.values()) == 11


def test_reading_counts_what_a_job_reads(small_set, tmp_path):
    options = "ctf/particles.star --flags=--classes=2 --classify-only"
    rows, _ = benchmark("reading.py", options, tmp_path)
    assert float(row(rows, "classify", "checkout")[0]) >= 2  # the sample is the whole of this set


def test_the_slow_disk_overlaps_latencies_and_queues_transfers(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    disk = importlib.import_module("reading").SlowDisk(rate=10, latency=5)
    assert [disk.reserve(20, asked_at) for asked_at in (0, 0, 100)] == [7, 9, 107]


def test_scale_repeats_images(tmp_path):
    options = "--counts 100 --distinct 30 --box 24 --classes 2 --boxes"
    rows, _ = benchmark("scale.py", options, tmp_path)
    assert row(rows, "100")[:2] == ["24", "2"]
    classified = read_star(tmp_path / "kept/30x24-as-100-classes/particles.star")["particles"]
    assert (len(classified["rlnImageName"]), len(set(classified["rlnImageName"]))) == (100, 30)


def test_stream_times_a_fit_and_an_update(tmp_path):
    options = "--sizes 60 --updates 20 --distinct 30 --box 24 --classes 2 --seconds 1 --threads 1"
    rows, _ = benchmark("stream.py", options, tmp_path)
    assert row(rows, "fit")[:2] == ["60", "60"] and row(rows, "update")[:2] == ["80", "20"]
