"""Whatever is wrong is said in one line, before any long work and with nothing written."""

import pytest

from polargmm_scipion import engine

from .sets import FLAGS, assert_one_line, contents, polargmm, process, simulated, write_set


@pytest.fixture(autouse=True)
def no_long_work(finished, monkeypatch):
    monkeypatch.setattr(engine, "classify", lambda *_, **__: pytest.fail("the engine started"))


@pytest.mark.parametrize(
    "flags, phrase",
    [
        ("--classes 0", "classes is 0"),
        ("--classes 1e3", "--classes"),
        ("--diameter 400", "p.star: the diameter of 400 Å is larger than the box"),
        ("--diameter nan", "diameter is nan"),
        ("--max-shift -1", "max shift is -1"),
        ("--max-shift 500", "maximum shift"),
        ("--pixel-size 0", "pixel size"),
        ("--threads 0", "--threads"),
        ("--cache-gb -1", "--cache-gb"),
        ("--model best", "--model"),
        ("--centering --no-centering", "--centering"),
        ("--align-only", "--references"),
        ("--references nothing.npz", "nothing.npz"),
        ("--reference-pixel-size 2", "--references"),
        ("--image-root nowhere", "nowhere"),
        ("--class 3", "--class"),
    ],
)
def test_impossible_options(star, tmp_path, capsys, flags, phrase):
    assert polargmm("classify", star, "--out", tmp_path / "out", *FLAGS, *flags.split()) == 1
    assert_one_line(capsys.readouterr().err, phrase)
    assert not list(tmp_path.iterdir())


def test_a_line_break_in_the_folders_name(star, tmp_path, capsys):
    assert polargmm("classify", star, "--out", tmp_path / "a\nb", *FLAGS) == 1
    assert_one_line(capsys.readouterr().err, "line break", "--out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["--out", "--scratch"])
@pytest.mark.parametrize("place", ["file", "file/folder"])
def test_an_unwritable_folder(star, tmp_path, capsys, option, place):
    (tmp_path / "file").touch()
    flags = "--out", tmp_path / "out", option, tmp_path / place
    assert polargmm("classify", star, *FLAGS, *flags) == 1
    assert_one_line(capsys.readouterr().err, tmp_path / place, option)


@pytest.mark.parametrize("flags", [[], ["--resume", "--seed", 1]])
def test_an_earlier_result_is_left_alone(star, finished, capsys, flags):
    before = contents(finished)
    assert polargmm("classify", star, "--out", finished, *FLAGS, *flags) == 1
    assert_one_line(capsys.readouterr().err, finished, "--overwrite")
    assert contents(finished) == before


def test_the_input_is_never_overwritten(tmp_path, capsys):
    star = write_set(tmp_path, simulated()).rename(tmp_path / "particles.star")
    assert polargmm("classify", star, "--out", tmp_path, *FLAGS, "--overwrite") == 1
    assert_one_line(capsys.readouterr().err, "its own input")


def test_a_missing_file_ends_the_process_with_one_line(tmp_path):
    run = process("classify", tmp_path / "no\nsuch.star", "--out", tmp_path / "out", *FLAGS)
    assert (run.returncode, run.stdout) == (1, "")
    assert_one_line(run.stderr, "such.star: No such file")


def limited(megabytes):
    """A prelude that does what `ulimit -v` does."""
    return f"import resource; resource.setrlimit(resource.RLIMIT_AS, ({megabytes} * 10**6,) * 2)"


def test_a_job_refuses_a_memory_limit_that_leaves_it_no_room(star, tmp_path):
    run = process("classify", star, "--out", tmp_path / "out", *FLAGS, prelude=limited(410))
    assert (run.returncode, run.stdout) == (1, "")
    assert_one_line(run.stderr, "memory limit of 410 MB (ulimit -v) is too low", "raise the limit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "megabytes, words",
    [(60, "simulate --out out"), (250, "compile")],
    ids=["NumPy cannot be loaded", "llvmlite cannot be loaded"],
)
def test_a_library_that_finds_no_room_is_not_blamed(tmp_path, megabytes, words):
    run = process(*words.split(), prelude=limited(megabytes), cwd=tmp_path)
    assert run.returncode == 1
    assert_one_line(run.stderr, f"out of memory under the memory limit of {megabytes} MB")


def test_another_error_under_a_memory_limit_keeps_its_own_cause(star, tmp_path):
    fault = "from polargmm_scipion import engine; engine.classify = lambda *_, **__: 1 / 0"
    run = process("classify", star, "--out", tmp_path, *FLAGS, prelude=f"{limited(4000)}\n{fault}")
    assert "ZeroDivisionError" in run.stderr.splitlines()[-1] and "ulimit" not in run.stderr
