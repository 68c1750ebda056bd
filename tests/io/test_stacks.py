import io
import os
import resource
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import mrcfile
import numpy as np
import pytest
import xmippLib

from polargmm_scipion.io import mrc, open_images, write_stack

from .files import MODES, assert_refused, noise, write_mrc


def whole(path, count=4):
    return open_images([path] * count, range(count))[np.arange(count)]


def write_spider(path, images):
    for number, data in enumerate(images, 1):
        image = xmippLib.Image()
        image.setData(data)
        image.write(f"{number}@{path}" if path.suffix == ".stk" else str(path))
    return path


def write_eman(path, images):
    with h5py.File(path, "w") as file:
        file.create_group("MDF/images").attrs["imageid_max"] = len(images) - 1
        for index, data in enumerate(images):
            file[f"MDF/images/{index}/image"] = data
    return path


@pytest.mark.parametrize("box", [16, 17, 256])
def test_modes_byte_orders_and_headers_mix_in_one_set(tmp_path, box):
    forms = [(kind, order, extended) for kind in MODES for order in "<>" for extended in (0, 131)]
    images = noise(2 * len(forms), box)
    paths = [
        write_mrc(tmp_path / f"{i}.mrc", images[2 * i : 2 * i + 2], *form, ispg=i % 2)
        for i, form in enumerate(forms)
    ]
    order = np.random.default_rng(0).permutation(len(images))
    found = open_images([paths[i // 2] for i in order], order % 2)[np.arange(len(images))]
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, images[order])


@pytest.mark.parametrize("kind, mean", [("i1", 0), ("u1", 128)])
def test_bytes_are_signed_or_not_as_their_values_show(tmp_path, kind, mean):
    images = np.random.default_rng(0).normal(mean, 25, (4, 16, 16)).round()
    np.testing.assert_array_equal(whole(write_mrc(tmp_path / "a.mrcs", images, kind)), images)


def test_a_suffix_names_the_format(tmp_path):
    path = write_mrc(tmp_path / "a.stk", noise())
    np.testing.assert_array_equal(whole(f"{path}:mrcs"), noise())


@pytest.mark.parametrize("name", ["a.stk", "a.hdf", "it's #1 @ 50%: $HOME.stk", "é@.hdf"])
def test_spider_and_eman_stacks(tmp_path, name):
    images = noise(12, 17)
    write = write_spider if name.endswith(".stk") else write_eman
    path = write(tmp_path / f"plain{name[-4:]}", images).rename(tmp_path / name)
    np.testing.assert_array_equal(whole(path, 12), images)


def test_single_spider_images(tmp_path):
    paths = [write_spider(tmp_path / f"{i}.spi", [image]) for i, image in enumerate(noise())]
    np.testing.assert_array_equal(open_images(paths, [0] * 4)[np.arange(4)], noise())


def test_threads_read_more_stacks_than_may_be_open(tmp_path):
    images = noise(600)
    paths = [write_mrc(tmp_path / f"{i}.mrcs", images[2 * i : 2 * i + 2]) for i in range(300)]
    order = np.random.default_rng(1).permutation(600)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, limits[1]))
    try:
        stacks = open_images([paths[i // 2] for i in order], order % 2)
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(stacks.__getitem__, np.split(np.arange(600), 12)))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_array_equal(np.concatenate(found), images[order])


@pytest.mark.parametrize(
    "write, name", [(write_mrc, "a.mrcs"), (write_spider, "a.stk"), (write_eman, "a.hdf")]
)
def test_a_truncated_stack_is_refused_whichever_image_is_wanted(tmp_path, capfd, write, name):
    path = write(tmp_path / name, noise())
    path.write_bytes(path.read_bytes()[:-100])
    assert_refused(lambda: open_images([path], [0]), name, "truncated")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "words, phrase",
    [
        ({"nz": 2**31 - 1}, "truncated"),
        ({"nx": 10**6, "ny": 10**6}, "truncated"),
        ({"nsymbt": 2**30}, "truncated"),
        ({"nsymbt": -1}, "no valid MRC header"),
        ({"nx": -16}, "no valid MRC header"),
        ({"mode": 4}, "mode 4"),
        ({"nx": 32, "nz": 2}, "32 x 16 pixels are not square"),
        ({"nx": 8, "ny": 8}, "box is 8"),
    ],
)
def test_a_bad_header_is_refused_without_allocating(tmp_path, words, phrase):
    path = write_mrc(tmp_path / "a.mrcs", noise(), **words)
    tracemalloc.start()
    try:
        assert_refused(lambda: open_images([path], [0]), "a.mrcs", phrase)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_missing_files_wrong_indices_and_mixed_boxes_are_named(tmp_path):
    small = write_mrc(tmp_path / "a.mrcs", noise())
    large = write_mrc(tmp_path / "b.mrcs", noise(box=18))
    assert_refused(lambda: open_images([tmp_path / "c.mrcs"], [0]), "c.mrcs", "No such file")
    assert_refused(lambda: open_images([small] * 2, [3, 4]), "a.mrcs", "1 to 4", "image 5")
    assert_refused(lambda: open_images([small, large], [0, 0]), "a.mrcs", "b.mrcs", 16, 18)


def test_scattered_images_are_announced_and_read_forwards_in_runs(tmp_path, monkeypatch):
    path = write_mrc(tmp_path / "a.mrcs", noise(8))
    order = [6, 1, 3, 0, 7]
    images = open_images([path] * len(order), order)
    size = noise(1).nbytes
    events = []

    class GrudgingFile(io.FileIO):
        def seek(self, offset):
            events.append(("seek", (offset - 1024) // size))
            return super().seek(offset)

        def readinto(self, room):
            return super().readinto(room[:700])

    def announce(file, offset, length, advice):
        events.append(("announce", (offset - 1024) // size, length // size))

    monkeypatch.setattr(mrc, "open", lambda path, *_, **__: GrudgingFile(path), raising=False)
    monkeypatch.setattr(os, "posix_fadvise", announce)
    np.testing.assert_array_equal(images[:], noise(8)[order])
    assert events == [("announce", 3, 1), ("announce", 6, 2), ("seek", 0), ("seek", 3), ("seek", 6)]


def test_a_stack_that_shrinks_later_is_not_read_as_garbage(tmp_path):
    path = write_mrc(tmp_path / "a.mrcs", noise())
    images = open_images([path], [3])
    write_mrc(path, noise(3))
    assert_refused(lambda: images[np.array([0])], "a.mrcs", "shrank")


@pytest.mark.parametrize("count", [1, 3])
def test_written_stacks_are_valid_mrc(tmp_path, count):
    write_stack(tmp_path / "a.mrcs", noise(count, 17).astype(float), 1.25)
    assert mrcfile.validate(tmp_path / "a.mrcs")
    with mrcfile.open(tmp_path / "a.mrcs") as stack:
        assert (stack.header.mode, stack.header.ispg, stack.voxel_size.x) == (2, 0, 1.25)
        np.testing.assert_array_equal(stack.data.reshape(count, 17, 17), noise(count, 17))
