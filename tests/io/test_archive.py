from dataclasses import asdict, replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal

from polargmm_scipion.engine import Forecast, Model
from polargmm_scipion.io import load_model, load_result, save_model, save_result

from ..tools.results import ideal_result, make
from .files import assert_refused, noise


@pytest.mark.parametrize("forecast", [None, Forecast(0.04, 0.06, (0.02, 0.07), (0.04, 0.11))])
def test_a_result_comes_back_whole(tmp_path, forecast):
    result = replace(ideal_result(make(count=20, views=2)), cut=np.float32(0.23), forecast=forecast)
    save_result(tmp_path / "result.npz", result)
    loaded = load_result(tmp_path / "result.npz")
    assert_equal(asdict(loaded), asdict(result))
    assert (loaded.cut, loaded.forecast) == (0.23, forecast)


def test_a_model_may_leave_things_out(tmp_path):
    save_model(tmp_path / "model.npz", Model(noise(), 1.5))
    model = load_model(tmp_path / "model.npz")
    assert_array_equal(model.averages, noise())
    assert (model.pixel_size, model.proportions, model.diameter) == (1.5, None, None)


@pytest.mark.parametrize(
    "arrays, phrase",
    [
        ({"format": "polargmm model", "version": 2}, "update"),
        ({"format": "polargmm result", "version": 1}, "not a PolarGMM model"),
        ({"averages": noise()}, "not a PolarGMM model"),
        ({"format": "polargmm model", "version": 1, "averages": [{"a": 1}]}, "damaged"),
    ],
)
def test_later_foreign_and_pickled_files_are_refused(tmp_path, arrays, phrase):
    np.savez(tmp_path / "model.npz", **arrays)
    assert_refused(lambda: load_model(tmp_path / "model.npz"), "model.npz", phrase)


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    save_model(path, Model(noise(), 1.5))
    path.write_bytes(path.read_bytes()[:-200])
    assert_refused(lambda: load_model(path), "model.npz", "damaged")
