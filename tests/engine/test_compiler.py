"""The cache of compiled kernels, tried in fresh processes on one small kernel."""

import os
import shutil
import subprocess
import sys
import textwrap

from polargmm_scipion.cli import main
from polargmm_scipion.engine.operators.kernels import ahead, simd
from polargmm_scipion.engine.operators.kernels.compiler import cache_folder

POLARGMM = sys.executable, "-m", "polargmm_scipion"
PROGRAM = """
import numpy as np
from polargmm_scipion.engine.operators.kernels.compiler import announcing
from polargmm_scipion.engine.operators.kernels.weigh import accumulate
first, ones = np.zeros(2, int), np.ones((2, 1), "f4")
sums, weights, counts = np.zeros((1, 1), "f4"), np.zeros((1, 1), "f4"), np.zeros(1, "f4")
with announcing(lambda: print("compiling")):
    accumulate(first, first, ones[:, 0], ones[:, 0], ones, ones, sums, weights, counts)
print(sums[0, 0])
"""
COMPILED = ["compiling", "2.0"]
LOADED = ["2.0"]


def launch(cache, count=1, **variables):
    env = {**os.environ, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(cache), **variables}
    command = [sys.executable, "-c", PROGRAM]
    jobs = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(count)]
    return [job.communicate()[0].decode().split() for job in jobs]


def run_program(program, cache, **variables):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(cache), **variables}
    return subprocess.check_output([sys.executable, "-c", program], env=env, text=True)


def test_the_example_in_the_guide_runs_and_shows_its_assembly(tmp_path):
    start = simd.__doc__.index("    import numpy")
    end = simd.__doc__.index("\n- ")
    check = """
matrix = np.random.default_rng(0).standard_normal((LANES + 5, 7), np.float32)
np.testing.assert_allclose(row_lengths(matrix), np.linalg.norm(matrix, axis=1), rtol=1e-6)
print(row_lengths.inspect_asm(row_lengths.signatures[0]))
"""
    assert "sqrt" in run_program(textwrap.dedent(simd.__doc__[start:end]) + check, tmp_path)


def test_a_kernel_can_print_and_have_the_bounds_of_its_routines_checked(tmp_path):
    program = """
import numpy as np
from polargmm_scipion.engine.operators.kernels.compiler import kernel, routine

@routine
def entry(values, index):
    return values[index]

@kernel
def past_the_end(values):
    print(values)
    return entry(values, len(values))

try:
    past_the_end(np.arange(2))
except IndexError:
    print("caught")
"""
    said = run_program(program, tmp_path, NUMBA_BOUNDSCHECK="1")
    assert said.splitlines() == ["[0 1]", "caught"]


def test_jobs_may_race_for_a_cache_that_heals_and_keeps_cpus_apart(tmp_path):
    racing = launch(tmp_path, 3)
    assert COMPILED in racing and all(said in (COMPILED, LOADED) for said in racing)
    (file,) = tmp_path.glob("polargmm/*/*")
    file.write_bytes(file.read_bytes()[:500])
    assert launch(tmp_path) == [COMPILED]
    assert launch(tmp_path, NUMBA_CPU_NAME="generic") == [COMPILED]
    assert launch(tmp_path) == [LOADED]


def test_without_a_home_to_write_to_the_cache_goes_among_temporary_files(tmp_path):
    (tmp_path / "home").touch()
    assert launch(tmp_path / "home", TMPDIR=str(tmp_path)) == [COMPILED]
    assert len(list(tmp_path.glob("polargmm-*/*/*.nbc"))) == 1


def test_after_the_compile_command_no_job_has_anything_to_compile(tmp_path):
    """In a cache that has nothing else, such as the kernels for the types that tests call with."""
    subprocess.run([*POLARGMM, "compile"], check=True)
    cache = tmp_path / "polargmm" / cache_folder().name
    cache.mkdir(parents=True)
    for kernel, signature in ahead.signatures().items():
        shutil.copy(kernel._cache._path(signature), cache)
    recipe = "--count=200", "--box=32", "--views=3", "--snr=1", "--ctf"
    assert main(["simulate", "--out", str(tmp_path), *recipe]) == 0
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    for job in (
        "classify particles.star --classes 3 --out run --mirror",
        "classify particles.star --classes 3 --out polar --diameter 180 --model polar",
    ):
        said = subprocess.check_output([*POLARGMM, *job.split()], env=env, cwd=tmp_path, text=True)
        assert "Finished" in said and "Compiling" not in said
    assert len(list(cache.iterdir())) == len(ahead.signatures())


def test_the_process_that_compiles_rounds_as_those_that_load_do(tmp_path):
    program = """
import numpy as np, zlib
from polargmm_scipion.engine.preparation.normalise import Normaliser
images = np.random.default_rng(0).normal(3, 2, (9, 75, 75))
print(zlib.crc32(Normaliser(75)(images, np.zeros(9, bool))[0]))
"""
    first = run_program(program, tmp_path)
    second = run_program(program, tmp_path)
    assert first == second and list(tmp_path.glob("polargmm/*/normalise-*"))


def test_a_job_waits_for_its_helpers_and_then_has_nothing_to_compile(tmp_path):
    program = """
from polargmm_scipion.engine.operators.kernels import ahead, compiler
ahead.SHARES = [[(ahead.stretch,)]]
with ahead.helpers() as start, compiler.announcing(lambda: print("compiling")):
    start(1)
    ahead.stretch.compile(ahead.signatures()[ahead.stretch])
print(len(ahead.stretch.signatures))
"""
    assert run_program(program, tmp_path).split() == ["1"]
