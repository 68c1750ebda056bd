"""How the files in `0.3/` were written. Run it in an empty folder, with release 0.3 on the path:

    PYTHONPATH=CHECKOUT_OF_f6b0291 python tests/released/make_0_3.py

The inputs of `0.1/` serve again. They are too few for a map, so `sphere.star` is added, whose
particles lie in every direction. Pictures, reports and the maps' MRC files are left out.
"""

import shutil
from pathlib import Path

import mrcfile
import numpy as np

SHARED = ("particles.mrc", "particles.star", "J2_particles.cs", "J2_passthrough_particles.cs")
FLAGS = "--classes=3 --max-shift=20 --threads=1"
FREE = f"{FLAGS} --diameter=180"
SIZED = f"{FREE} --iterations=8"
SPHERE = "classify sphere.star --classes=8 --max-shift=20 --threads=1 --diameter=180"
#: The command of each run.json, without its --out.
FINISHED = {
    "finished": f"classify particles.star {SIZED}",
    "centered": "center particles.star --diameter=180 --threads=1",
    "aligned": "classify particles.star --references=finished --align-only --threads=1",
    "cryosparc": f"classify J2_particles.cs {SIZED}",
    "stack": f"classify particles.mrc --pixel-size=12 --phase-flipped {SIZED}",
    "sphere": SPHERE,
    "sphere-no-ctf": f"{SPHERE} --no-ctf --duplicate-distance=0",
    "map": "reconstruct sphere --threads=1",
    "map-with-options": "reconstruct sphere --classes=1-8 --symmetry=c2 --diameter=190 --seed=3 "
    "--no-ctf --image-root=. --threads=1",
    "map-of-no-ctf": "reconstruct sphere-no-ctf --threads=1",
    "map-of-data": "reconstruct sphere/run_data.star --threads=1",
}
#: The files that stay beside run.json. The run called "finished" keeps all but its pictures.
CLASSIFIED = ("result.npz", "particles.star", "run_data.star", "run_optimiser.star")
KEPT = {"sphere": CLASSIFIED, "sphere-no-ctf": CLASSIFIED, "map": ("reconstruction.npz",)}


def course(state):
    """Name the numbers that the release stored of its schedule."""
    from polargmm_scipion.engine.models.marginal.course import Course

    return Course(*state["fit.course"])


def iterations(state):
    return len(state["fit.history"])


def has_spare_classes(state):
    return state["fit.labels"].max() >= course(state).classes and not course(state).merging


def is_merging(state):
    return course(state).merging and 0 < course(state).merges < 3


def is_late(state):
    return course(state).converged and not course(state).done


#: The command of each checkpoint, and what tells the state that it was stopped in.
STOPPED = {
    "early": (f"classify particles.star {SIZED}", lambda state: iterations(state) == 1),
    "spare-classes": (f"classify particles.star {FREE}", has_spare_classes),
    "merging": (f"classify particles.star {FREE}", is_merging),
    "late": (f"classify particles.star {FREE}", is_late),
    "in-last-pass": (f"classify particles.star {SIZED}", lambda state: "tally.weights" in state),
    "polar-in-fit": (
        f"classify particles.star {SIZED} --model=polar --components=20",
        lambda state: iterations(state) == 4,
    ),
    "no-diameter": (
        f"classify particles.star {FLAGS} --iterations=8",
        lambda state: iterations(state) == 4,
    ),
    "align-only": (FINISHED["aligned"], lambda state: iterations(state) == 1),
}


def write_inputs():
    from polargmm_scipion.io import read_star, write_star
    from polargmm_scipion.simulate import Recipe, phantom, simulate

    for name in SHARED:
        shutil.copy(Path(__file__).with_name("0.1") / name, name)
    recipe = Recipe(count=260, views=0, snr=3.0, max_shift=10.0, ctf=True)
    simulation = simulate(phantom(20), 14.4, recipe)
    images = simulation.particles.images
    mrcfile.write("sphere.mrcs", np.round(127 * images / np.abs(images).max()).astype(np.int8))

    optics = read_star("particles.star")["optics"]
    optics.update(rlnImagePixelSize=[14.4], rlnMicrographPixelSize=[14.4])
    rows = np.arange(recipe.count)
    table = {
        "rlnImageName": [f"{row + 1}@sphere.mrcs" for row in rows],
        "rlnMicrographName": [f"mic{row // 130}.mrc" for row in rows],
        "rlnCoordinateX": 40 * (1 + rows % 13),
        "rlnCoordinateY": 40 * (1 + rows // 13 % 10),
        "rlnOpticsGroup": np.ones(recipe.count, int),
        "rlnDefocusU": simulation.ctf.defocus_u,
        "rlnDefocusV": simulation.ctf.defocus_v,
        "rlnDefocusAngle": simulation.ctf.defocus_angle,
    }
    write_star("sphere.star", {"optics": optics, "particles": table})


def write_finished():
    from polargmm_scipion.cli import main

    for name, command in FINISHED.items():
        assert main([*command.split(), "--out", name]) == 0
    for name in FINISHED:
        for path in Path(name).iterdir():
            whole = name == "finished" and path.suffix not in (".png", ".html")
            if not whole and path.name not in ("run.json", *KEPT.get(name, ())):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def write_stopped():
    from polargmm_scipion.cli import main
    from polargmm_scipion.engine.averaging import last_pass
    from polargmm_scipion.job import runner
    from polargmm_scipion.job.checkpoint import Checkpoint

    runner.CHECKPOINT_SECONDS = 0
    last_pass.ROUND_PIXELS = 1
    last_pass.SHORTEST_ROUND = 40
    save = Checkpoint.save
    for name, (command, is_reached) in STOPPED.items():

        def stop(checkpoint, state, name=name, is_reached=is_reached):
            save(checkpoint, state)
            if state and is_reached(state):
                assert checkpoint.read()[0]["pixels"]  # or only this very copy would resume
                if name == "merging":
                    shutil.copy(f"{name}/preview.npz", "preview.npz")
                raise OSError("stopped")

        Checkpoint.save = stop
        assert main([*command.split(), "--out", name]) == 1
        assert Path(name, "checkpoint.npz").exists()


if __name__ == "__main__":
    write_inputs()
    write_finished()
    write_stopped()
    for name in SHARED:
        Path(name).unlink()
