"""Reference maps as other programs write them."""

import gzip
from itertools import permutations

import mrcfile
import numpy as np
import pytest

from polargmm_scipion.errors import InputError
from polargmm_scipion.io.reference_map import read_reference_map

VOLUME = np.arange(4 * 5 * 6, dtype="f4").reshape(4, 5, 6)


def written(path, data=VOLUME, voxel_size=2.5, **header):
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(data))
        file.voxel_size = voxel_size
        for name, value in header.items():
            file.header[name] = value
    return path


@pytest.mark.parametrize("order", list(permutations("xyz")), ids="".join)
def test_any_axis_order_comes_back_as_zyx(order, tmp_path):
    sections, rows, columns = ("xyz".index(axis) + 1 for axis in order)
    path = written(
        tmp_path / "a.map",
        np.einsum(f"zyx->{''.join(order)}", VOLUME),
        **{"maps": sections, "mapr": rows, "mapc": columns},
        **{"mx": 6, "my": 5, "mz": 4, "cella": (15, 12.5, 10)},
    )
    reference = read_reference_map(path)
    assert np.array_equal(reference.volume, VOLUME) and reference.voxel_size == 2.5


def test_a_map_may_be_gzipped_old_or_of_integers(tmp_path):
    path = written(tmp_path / "a.mrc", VOLUME.astype(">i2"), map=b"", mapc=0, mapr=0, maps=0)
    assert np.array_equal(read_reference_map(path).volume, VOLUME)
    packed = tmp_path / "emd_1.map.gz"
    packed.write_bytes(gzip.compress(written(tmp_path / "b.mrc", voxel_size=0).read_bytes()))
    assert read_reference_map(packed, 1.5).voxel_size == 1.5


@pytest.mark.filterwarnings("ignore:Data array contains")
@pytest.mark.parametrize(
    "changes, words",
    [
        ({"data": VOLUME[0]}, "2D images"),
        ({"data": VOLUME[:1]}, "2D images"),
        ({"data": np.stack([VOLUME] * 2)}, "several maps"),
        ({"data": 0 * VOLUME}, "blank"),
        ({"data": np.where(VOLUME == 7, np.nan, VOLUME)}, "NaN or infinite"),
        ({"voxel_size": 0}, "no pixel size; give it with --reference-pixel-size"),
        ({"voxel_size": (1, 1, 2)}, "1 x 1 x 2 Å"),
        ({"mapc": 2}, "axis order"),
        ({"nz": 2**30}, "damaged"),
        ({"nx": -6}, "damaged"),
        ({"mode": 77}, "damaged"),
    ],
)
def test_an_unfit_map_is_refused(changes, words, tmp_path):
    with pytest.raises(InputError, match=f"a.mrc .*{words}"):
        read_reference_map(written(tmp_path / "a.mrc", **changes))


def test_a_file_that_is_no_whole_map_is_refused(tmp_path):
    whole = written(tmp_path / "whole.mrc").read_bytes()
    path = tmp_path / "a.mrc"
    with pytest.raises(InputError, match="a.mrc: No such file"):
        read_reference_map(path)
    for content in (b"", whole[:500], whole[:-4], gzip.compress(whole)[:-40], b"ATOM 1\n" * 500):
        path.write_bytes(content)
        with pytest.raises(InputError, match="a.mrc is no MRC map, or is truncated"):
            read_reference_map(path)
