import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from polargmm_scipion.io.references import read_references

from .files import OPTICS, assert_refused, names, noise, star_text, write_mrc, write_text_star


@pytest.mark.parametrize("folder", ["Class2D/job1", "moved"])
def test_a_relion_model(tmp_path, folder):
    stack = write_mrc(tmp_path / folder / "run_classes.mrcs", noise(), pixel_size=1)
    classes = {
        "rlnReferenceImage": names(4, "Class2D/job1/run_classes.mrcs"),
        "rlnClassDistribution": [0.5, 0.3, 0.2, 0],
        "rlnEstimatedResolution": [8, 9, 10, "inf"],
    }
    path = stack.with_name("run_model.star")
    path.write_text("data_model_general\n_rlnPixelSize 3.5\n" + star_text(model_classes=classes))
    model, files = read_references(str(path))
    assert (model.pixel_size, files) == (3.5, [path, stack])
    assert_array_equal(model.averages, noise())
    assert_allclose(model.proportions, [0.5, 0.3, 0.2, 0])


def test_a_list_of_images(tmp_path):
    write_mrc(tmp_path / "a.mrcs", noise(), pixel_size=1)
    table = {"rlnImageName": ["3@a.mrcs", "1@a.mrcs"], "rlnOpticsGroup": [1, 1]}
    path = write_text_star(tmp_path / "r.star", optics=OPTICS, particles=table)
    model, _ = read_references(str(path))
    assert model.pixel_size == 2
    assert_array_equal(model.averages, noise()[[2, 0]])


def test_a_stack_has_the_pixel_size_of_its_header_or_the_option(tmp_path):
    path = str(write_mrc(tmp_path / "a.mrcs", noise(), pixel_size=2.5))
    assert [read_references(path, size)[0].pixel_size for size in (None, 4)] == [2.5, 4]
    write_mrc(tmp_path / "a.mrcs", noise())
    assert_refused(lambda: read_references(path), "a.mrcs", "--reference-pixel-size")


@pytest.mark.parametrize("value, phrase", [(np.nan, "NaN"), (0, "blank")])
def test_useless_references_are_refused(tmp_path, value, phrase):
    path = write_mrc(tmp_path / "a.mrcs", np.full((2, 16, 16), value), pixel_size=2)
    assert_refused(lambda: read_references(str(path)), "a.mrcs", phrase)


@pytest.mark.parametrize("folder", ["Class2D/job1", "moved"])
def test_an_optimiser_leads_to_its_model(tmp_path, folder):
    write_mrc(tmp_path / folder / "run_classes.mrcs", noise(), pixel_size=3)
    classes = {"rlnReferenceImage": names(4, "Class2D/job1/run_classes.mrcs")}
    model = write_text_star(tmp_path / folder / "run_model.star", model_classes=classes)
    path = model.with_name("run_optimiser.star")
    path.write_text("data_optimiser_general\n_rlnModelStarFile Class2D/job1/run_model.star\n")
    assert_array_equal(read_references(str(path))[0].averages, noise())
    model.unlink()
    assert_refused(lambda: read_references(str(path)), path, "run_model.star, which is missing")
