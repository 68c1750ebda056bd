"""RELION's 2D classification, with the settings behind its figures in quality.py."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import harness
from harness import Dataset, Run


@dataclass(frozen=True)
class Relion:
    program: str
    version: str
    accelerated: bool  # built with vectorised CPU kernels

    @classmethod
    def at(cls, program: str) -> Relion:
        version = re.search(r"version: *(\S+)", harness.run([program, "--version"]).output)
        accelerated = re.search(r"--cpu \(", harness.run([program, "--help"]).output)
        found = harness.absolute(shutil.which(program) or program)
        return cls(str(found), version[1] if version else "?", bool(accelerated))

    def __str__(self) -> str:
        return f"RELION {self.version}, {'with' if self.accelerated else 'no'} CPU acceleration"

    def ratio(self, ours: Run, theirs: Run) -> str:
        caveat = "\nA build with CPU acceleration is faster, so this ratio flatters PolarGMM."
        words = f"\nPolarGMM took {theirs.cpu / ours.cpu:.1f} times less CPU time than {self}."
        return words if self.accelerated else words + caveat

    def classify(
        self, data: Dataset, out: Path, threads: int, iterations: int
    ) -> tuple[Run, Path, Path]:
        """Return the run, its particles and its averages.

        A run takes up to hours, so one that `out` holds for the same job is not made again.
        """
        has_ctf = _copy_as_float32(data.folder, out)
        shift_range = (
            0 if "--max-shift" in data.flags and not float(data.flag("--max-shift")) else 5
        )
        options = (
            f"--i particles.star --o ./run --K {data.flag('--classes')} --iter {iterations} "
            f"--particle_diameter {1.1 * float(data.flag('--diameter')):.1f} --tau2_fudge 2 "
            f"--psi_step 12 --offset_range {shift_range} --offset_step 2 --oversampling 1 "
            "--flatten_solvent --zero_mask --norm --scale --pad 2 --pool 30 --preread_images "
            "--dont_combine_weights_via_disc --dont_check_norm "
            f"--random_seed 1 --j {threads}{' --ctf' * has_ctf}{' --cpu' * self.accelerated}"
        )
        record = out / f"cost-{_digest(out, f'{self} {options}')}.json"
        harness.say(f"{'reusing the run of' if record.exists() else 'running'} {self}")
        if not record.exists():
            for other in out.glob("cost-*.json"):
                other.unlink()
            done = harness.run([self.program, *options.split()], out)
            record.write_text(json.dumps(asdict(done)))
        run, last = Run(**json.loads(record.read_text())), f"run_it{iterations:03d}"
        return run, out / f"{last}_data.star", out / f"{last}_classes.mrcs"


def _stacks(star: str) -> list[str]:
    return sorted(set(re.findall(r"\d@(\S+)", star)))


def _digest(folder: Path, command: str) -> str:
    """Digest a command with its particles and their pixels. A stack's header holds a date."""
    star = (folder / "particles.star").read_text()
    digest = hashlib.sha256((command + star).encode())
    for name in _stacks(star):
        with open(folder / name, "rb") as stack:
            stack.seek(1024)
            while piece := stack.read(2**20):
                digest.update(piece)
    return digest.hexdigest()[:16]


def _copy_as_float32(source: Path, out: Path) -> bool:
    """Lay the set out under `out`, since RELION 3.1 reads no float16. Tell if it has CTFs."""
    import mrcfile

    out.mkdir(parents=True, exist_ok=True)
    text = (source / "particles.star").read_text()
    (out / "particles.star").write_text(text)
    for name in _stacks(text):
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise SystemExit(f"{name} lies outside {source}; give a set that holds its own stacks")
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).unlink(missing_ok=True)
        with mrcfile.mmap(source / name, permissive=True) as stack:
            if stack.data.dtype == "float16":
                mrcfile.write(out / name, stack.data.astype("f4"), voxel_size=stack.voxel_size)
            else:
                (out / name).symlink_to(source / name)
    return "_rlnDefocusU" in text
