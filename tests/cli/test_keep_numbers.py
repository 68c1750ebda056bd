import numpy as np
import pytest

from polargmm_scipion.engine import Model
from polargmm_scipion.io import load_result, read_star, save_model

from .sets import assert_one_line, classify, polargmm


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_empty_class_keeps_its_number_in_every_output(star, finished, tmp_path, capsys):
    early = load_result(finished / "result.npz")
    averages = np.insert(early.classes.averages, 1, 0, axis=0)
    save_model(tmp_path / "model.npz", Model(averages, early.pixel_size))
    out = tmp_path / "run"
    classify(star, out, "--references", tmp_path / "model.npz", "--keep-numbers", "--classes=4")

    assert "fill only 3 of the 4 classes" in capsys.readouterr().out
    sizes = read_star(out / "classes.star")["model_classes"]["polargmmClassSize"].astype(int)
    assert sizes.tolist() == np.insert(early.classes.sizes, 1, 0).tolist()
    assert set(read_star(out / "particles.star")["particles"]["rlnClassNumber"]) == {"1", "3", "4"}
    assert (out / "report.html").exists()


def test_it_needs_references(star, tmp_path, capsys):
    assert polargmm("classify", star, "--out", tmp_path, "--keep-numbers") == 1
    assert_one_line(capsys.readouterr().err, "add --references")
