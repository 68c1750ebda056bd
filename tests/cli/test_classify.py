import json
import shutil

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from polargmm_scipion.io import load_result, read_star

from .sets import FLAGS, classify, contents, polargmm, process, purity, simulated, write_set


def test_the_outputs_agree_with_the_truth_and_each_other(star, finished):
    assert {path.name for path in finished.iterdir()} == {
        *("particles.star", "selected.star", "classes.star", "classes.mrcs", "classes.png"),
        *("report.html", "model.npz", "result.npz", "run.json"),
        *("run_model.star", "run_data.star", "run_optimiser.star"),
    }
    given, written = read_star(star), read_star(finished / "particles.star")
    for block, table in given.items():
        for label, column in table.items():
            assert_array_equal(written[block][label], column)
    labels = written["particles"]["rlnClassNumber"].astype(int) - 1
    assert purity(labels, simulated(ctf=True).views) > 0.95

    classes, sizes = read_star(finished / "classes.star")["model_classes"], np.bincount(labels)
    assert list(sizes) == sorted(sizes, reverse=True)
    assert_allclose(classes["rlnClassDistribution"].astype(float), sizes / 240, atol=1e-6)
    scores = written["particles"]["polargmmParticleScore"].astype(float)
    assert_allclose(scores, load_result(finished / "result.npz").particles.scores, atol=1e-6)
    assert {"polargmmEvidence", "polargmmContrast", "polargmmResidual"} < set(written["particles"])
    cut = load_result(finished / "result.npz").cut
    kept = (classes["rlnSelected"][labels] == "1") & (scores >= cut)
    chosen = written["particles"]["rlnImageName"][kept]
    assert_array_equal(read_star(finished / "selected.star")["particles"]["rlnImageName"], chosen)
    averages = load_result(finished / "result.npz").classes.averages
    assert_array_equal(mrcfile.read(finished / "classes.mrcs"), averages)
    record = json.loads((finished / "run.json").read_text())
    assert (record["version"], record["particles"], record["classes"]) == (1, 240, 3)
    assert record["chosen_class_count"] is None
    assert {"read", "write"} < set(record["seconds"])


def test_a_process_with_more_threads_writes_the_same_and_imports_little(star, finished, tmp_path):
    prelude = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    run = process("classify", star, "--out", tmp_path, *FLAGS, "--threads", 3, prelude=prelude)
    assert run.returncode == 0
    assert contents(tmp_path) == contents(finished)
    assert " s remaining" in run.stdout and "\r" not in run.stdout
    heavy = {"pwem", "pyworkflow", "mpi4py", "sklearn", "matplotlib", "pandas", "scipy.stats"}
    assert not heavy & set(run.stderr.split())


def test_odd_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    star = write_set(tmp_path / "<i>é's $HOME", simulated())
    out = tmp_path / 'a "b" $(c)'
    classify(star, out)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<i>" not in page and "&lt;i&gt;é" in page
    names = read_star(out / "classes.star")["model_classes"]["rlnReferenceImage"]
    assert names[0] == f"000001@{out}/classes.mrcs"


@pytest.mark.usefixtures("no_report")
class TestOptions:
    def test_no_shift_search(self, tmp_path):
        star = write_set(tmp_path, simulated(max_shift=0.0))
        result = classify(star, tmp_path / "out", "--max-shift", 0)
        assert_array_equal(result.particles.origins, 0)

    def test_what_was_left_to_the_data_and_mirrors_are_announced(self, star, tmp_path, capsys):
        assert polargmm("classify", star, "--out", tmp_path, "--mirror") == 0
        log = capsys.readouterr().out
        diameter = load_result(tmp_path / "result.npz").diameter
        assert f"Estimated the diameter at {diameter:.0f} Å" in log
        record = json.loads((tmp_path / "run.json").read_text())
        assert record["settings"]["classes"] is None and record["chosen_class_count"] == 4
        assert "Chose 4 classes from the number and the strength" in log
        assert "RELION's metadata cannot hold a mirror" in log
        assert "polargmmMirrored" in read_star(tmp_path / "particles.star")["particles"]

    @pytest.mark.parametrize("flags, converged", [([], True), (["--iterations=2"], False)])
    def test_the_log_and_the_record_say_how_the_fit_ended(
        self, star, tmp_path, capsys, flags, converged
    ):
        assert polargmm("classify", star, "--out", tmp_path, *FLAGS[:3], *flags) == 0
        result = load_result(tmp_path / "result.npz")
        record = json.loads((tmp_path / "run.json").read_text())
        assert record["converged"] is converged and record["band_limit"] == result.band_limit
        outcome = "The fit converged" if converged else "Warning: The fit had not converged"
        course = f"after {record['iterations']} iterations, at a band limit of"
        assert f"{outcome} {course} {result.band_limit:.1f} Å" in capsys.readouterr().out

    def test_smaller_averages_state_their_pixel_size_and_still_serve(self, star, tmp_path):
        size = 1.5 * simulated().pixel_size
        result = classify(star, tmp_path, "--average-pixel-size", size)
        with mrcfile.open(tmp_path / "classes.mrcs") as stack:
            box, written = stack.data.shape[1], float(stack.voxel_size.x)
        assert box < 32 and box * written == pytest.approx(32 * result.pixel_size)
        stated = (
            json.loads((tmp_path / "run.json").read_text())["average_pixel_size"],
            float(read_star(tmp_path / "run_model.star")["model_general"]["rlnPixelSize"][0]),
        )
        assert stated == pytest.approx([written] * 2)
        flags = "--references", tmp_path / "classes.star", "--align-only"
        again = classify(star, tmp_path / "again", *flags)
        assert np.mean(again.particles.labels == result.particles.labels) > 0.95

    def test_the_method_options_reach_the_engine(self, star, tmp_path):
        options = {"model": "polar", "iterations": 2, "components": 12, "batch_size": 100}
        options.update(angles=24, shift_rings=2, radius_ratio=0.7, centering_iterations=2, seed=5)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        result = classify(star, tmp_path, *flags, "--band-limit", 30, "--centering")
        settings = json.loads((tmp_path / "run.json").read_text())["settings"]
        assert {**options, "band_limit": 30, "centering": True}.items() <= settings.items()
        assert len(result.diagnostics.eigenvalues) == 12

    @pytest.mark.parametrize("name", ["", "model.npz", "classes.star", "classes.mrcs"])
    def test_aligning_to_a_moved_run_keeps_its_classes(self, star, finished, tmp_path, name):
        references = shutil.copytree(finished, tmp_path / "moved") / name
        flags = "--references", references, "--align-only", "--diameter", 180
        assert polargmm("classify", star, "--out", tmp_path / "out", *flags) == 0
        before, after = (load_result(f / "result.npz") for f in (finished, tmp_path / "out"))
        assert np.mean(before.particles.labels == after.particles.labels) > 0.95

    def test_a_cache_on_disk_changes_nothing_and_leaves_nothing(self, star, finished, tmp_path):
        result = classify(star, tmp_path / "out", "--cache-gb", 0, "--scratch", tmp_path / "disk")
        assert_array_equal(result.particles.psi, load_result(finished / "result.npz").particles.psi)
        assert not list((tmp_path / "disk").iterdir())
