"""What a job reads for its checksums, and what its marks vouch for."""

import json
import os
import zlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from polargmm_scipion.errors import InputError
from polargmm_scipion.io import read_particles
from polargmm_scipion.io.mrc import MrcStack
from polargmm_scipion.job.checksums import Checksums
from polargmm_scipion.job.fingerprint import Fingerprint, digest, stamps
from polargmm_scipion.job.folder import Claim, OutputFolder
from polargmm_scipion.job.ranks import Ranks

from ..io.files import OPTICS, noise, write_mrc, write_text_star

IMAGES = noise(8)
NAMES = [f"{number}@{stack}.mrcs" for number in (4, 3, 2, 1) for stack in "ab"]


class Job:
    """A job on two stacks, whose rows alternate, without anything to compute."""

    def __init__(self, home):
        source = read_particles(home / "p.star")
        self.images = source.located.images
        self.checksums = Checksums(self.images, Ranks())
        (home / "out").mkdir(exist_ok=True)
        fingerprint = Fingerprint(source, {}, self.checksums)
        self.folder = OutputFolder(home / "out", [], fingerprint, lambda release: None)
        self.claim = self.folder.claim(resume=True, overwrite=False)

    def save(self, *rows):
        self.images[np.array(rows, int)]
        self.folder.checkpoint.save({"iteration": np.array(1)})

    def finish(self):
        with self.folder.staging():
            self.folder.publish({})
        return json.loads((self.folder.path / "run.json").read_text())


def write_names(home, names):
    particles = {"rlnImageName": names, "rlnOpticsGroup": [1] * len(names)}
    write_text_star(home / "p.star", optics=OPTICS, particles=particles)


def rewrite(path, edited=(), **header):
    """Write a stack again, with other times and perhaps other images."""
    images = IMAGES[:4].copy() if path.stem == "a" else IMAGES[4:].copy()
    images[list(edited)] += 1
    before = path.stat().st_mtime_ns
    write_mrc(path, images, **header)
    os.utime(path, ns=(before, before + 10**9))


@pytest.fixture
def home(tmp_path):
    write_mrc(tmp_path / "a.mrcs", IMAGES[:4])
    write_mrc(tmp_path / "b.mrcs", IMAGES[4:])
    write_names(tmp_path, NAMES)
    return tmp_path


@pytest.fixture
def reads(monkeypatch):
    """Return a function that counts each stack's images read since its last call."""
    names = []

    def read(stack, indices, read=MrcStack.read):
        names.extend(stack.path.stem * len(indices))
        return read(stack, indices)

    def since():
        counts = Counter(names)
        names.clear()
        return counts

    monkeypatch.setattr(MrcStack, "read", read)
    return since


def test_the_digest_is_that_of_the_stored_pixels_and_costs_no_second_read(home, reads):
    write_mrc(home / "b.mrcs", IMAGES[4:], "i2", ">")
    job = Job(home)
    job.save(0, 2, 4, 1)
    assert reads() == {"a": 3, "b": 1}
    pixels = job.finish()["pixels"]
    assert reads() == {"a": 1, "b": 3}
    pairs = zip(IMAGES[3::-1].astype("<f4"), IMAGES[:3:-1].astype(">i2"))
    crcs = [zlib.crc32(image.tobytes()) for pair in pairs for image in pair]
    assert pixels == digest(np.array(crcs, np.uint32))


@pytest.mark.parametrize("finished", [False, True])
def test_only_a_touched_stack_is_verified_and_only_once(home, reads, finished):
    job = Job(home)
    job.save(0, 1, 3)
    if finished:
        job.finish()
    reads()
    claim = Claim.FINISHED if finished else Claim.RESUMED
    for stack, count in (("b", 2), ("a", 1)):
        rewrite(home / f"{stack}.mrcs")
        assert Job(home).claim is claim
        assert reads() == {stack: 4 if finished else count}
        assert Job(home).claim is claim
        assert not reads()
    rewrite(home / "b.mrcs", edited=[2])
    with pytest.raises(InputError, match="images that have changed"):
        Job(home)


def test_a_checkpoint_vouches_for_what_any_of_its_runs_has_read_and_no_more(home):
    Job(home).save(0)
    rewrite(home / "a.mrcs", edited=[2])
    job = Job(home)
    job.save(1)
    rewrite(home / "a.mrcs", edited=[2, 3])
    with pytest.raises(InputError, match="a.mrcs changed during the run"):
        job.save()
    with pytest.raises(InputError, match="images that have changed"):
        Job(home)


def test_a_stack_whose_images_have_moved_within_it_ends_the_run(home):
    job = Job(home)
    rewrite(home / "a.mrcs", extended=128)
    with pytest.raises(InputError, match="a.mrcs changed during the run"):
        job.save(0)


def test_two_ranks_that_saw_an_image_differently_end_the_run(home):
    job = Job(home)
    job.save(1)
    job.checksums.merge(np.array([1]), job.checksums.values[[1]] ^ 1)
    with pytest.raises(InputError, match="b.mrcs changed during the run"):
        job.save()


@pytest.mark.parametrize("finished", [False, True])
def test_the_same_images_may_be_dealt_into_other_stacks(home, finished):
    job = Job(home)
    job.save(0, 1)
    if finished:
        job.finish()
    write_mrc(home / "c.mrcs", job.images[:])
    write_names(home, [f"{number}@c.mrcs" for number in range(1, 9)])
    assert Job(home).claim is (Claim.MOVED if finished else Claim.RESUMED)


def test_a_checkpoint_without_checksums_is_given_them_all(home):
    job = Job(home)
    checkpoint, images = job.folder.checkpoint, job.images
    old_marks = {"stamps": digest(stamps(images), images.files, images.indices), "pixels": ""}
    replace(checkpoint, marks=lambda: old_marks).save({"a": 1})
    assert Job(home).claim is Claim.RESUMED
    rewrite(home / "a.mrcs", edited=[1])
    with pytest.raises(InputError, match="images that have changed"):
        Job(home)
