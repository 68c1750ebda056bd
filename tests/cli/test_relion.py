"""RELION's own programs on our outputs."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace

import mrcfile
import numpy as np
import pytest

from polargmm_scipion import engine
from polargmm_scipion.io import load_result, read_particles, read_star
from polargmm_scipion.io.columns import without
from polargmm_scipion.io.outputs import write_centered, write_classified

from ..io.files import OPTICS, names, write_mrc, write_text_star
from ..io.test_cryosparc import BLOB, CTF, save
from ..tools.results import correlation
from .sets import ENVIRONMENT, FLAGS, classify, polargmm, purity, simulated, write_set

pytestmark = pytest.mark.usefixtures("no_report")


def relion(folder, command):
    run = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def assert_relion_rebuilds_the_averages(folder):
    relion(folder, "relion_stack_create --i out/particles.star --o turned --apply_transformation")
    turned = mrcfile.read(folder / "turned.mrcs")
    numbers = read_star(folder / "out/particles.star")["particles"]["rlnClassNumber"].astype(int)
    for number, ours in enumerate(mrcfile.read(folder / "out/classes.mrcs"), 1):
        theirs = turned[numbers == number].mean(axis=0)
        assert correlation(ours, theirs) > 0.98
        terms = np.stack([*np.gradient(ours), ours, np.ones_like(ours)]).reshape(4, -1)
        offset = np.linalg.lstsq(terms.T, theirs.ravel(), rcond=None)[0][:2]
        assert np.abs(offset).max() < 0.1  # pixels; another idea of the centre would give 0.5


@pytest.mark.parametrize("box", [40, 41])
def test_relion_rebuilds_our_averages(tmp_path, box):
    simulation = simulated(box)
    x, y = 0.5 * simulation.pixel_size * simulation.origins.T  # a start that is half right
    star = write_set(tmp_path, simulation, rlnOriginXAngst=x, rlnOriginYAngst=y)
    classify(star, tmp_path / "out")
    assert_relion_rebuilds_the_averages(tmp_path)


def test_relion_reads_what_began_as_an_old_3d_refinement(tmp_path):
    simulation = simulated(40)
    write_mrc(tmp_path / "a.mrcs", simulation.particles.images)
    table = {
        "rlnImageName": names(240),
        "rlnMagnification": [5e4 / simulation.pixel_size] * 240,
        "rlnDetectorPixelSize": [5] * 240,
        **dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], [40] * 240),
        **dict(zip(["rlnOriginX", "rlnOriginY"], simulation.origins.T)),
    }
    classify(write_text_star(tmp_path / "p.star", images=table), tmp_path / "out")
    assert_relion_rebuilds_the_averages(tmp_path)


def test_relion_reads_what_began_as_a_stack_named_mrc(tmp_path):
    simulation = simulated(40)
    stack = write_mrc(tmp_path / "a.mrc", simulation.particles.images)
    classify(stack, tmp_path / "out", "--pixel-size", simulation.pixel_size)
    assert_relion_rebuilds_the_averages(tmp_path)


def test_our_classes_seed_relion_and_its_classes_seed_us(star, finished, tmp_path):
    relion(
        star.parent,
        f"relion_refine --i {finished}/selected.star --ref {finished}/classes.star "
        f"--o {tmp_path}/run --iter 1 --ctf --ctf_corrected_ref --particle_diameter 240 "
        "--psi_step 15 --offset_range 1 --offset_step 1 --oversampling 0 --dont_check_norm "
        "--random_seed 1",
    )
    theirs = read_star(tmp_path / "run_it001_data.star")["particles"]
    order = np.argsort(theirs["rlnImageName"])
    ours = read_star(finished / "selected.star")["particles"]["rlnClassNumber"]
    assert np.mean(theirs["rlnClassNumber"][order] == ours) > 0.9

    flags = "--references", tmp_path / "run_it001_optimiser.star", "--diameter", 180
    assert polargmm("classify", star, "--out", tmp_path / "back", *flags) == 0
    labels = load_result(tmp_path / "back/result.npz").particles.labels
    assert purity(labels, simulated(ctf=True).views) > 0.95


def test_relion_heeds_its_option_for_flipped_phases_but_not_the_column(tmp_path, capsys):
    far = dict.fromkeys(["rlnDefocusU", "rlnDefocusV"], [90_000] * 240)  # for zeros within the band
    star = write_set(tmp_path, simulated(), **far)
    classify(star, tmp_path, "--phase-flipped", "--iterations=1")
    assert "--ctf_phase_flipped" in capsys.readouterr().out
    text = (tmp_path / "particles.star").read_text()
    assert "_rlnCtfDataArePhaseFlipped" in text
    (tmp_path / "plain.star").write_text(text.replace("rlnCtfDataArePhaseFlipped", "unread"))

    def average(name, flag=""):
        relion(
            star.parent,
            f"relion_refine --i {tmp_path}/{name}.star --o {tmp_path}/run --iter 1 --ctf {flag} "
            "--particle_diameter 240 --skip_align --dont_check_norm --random_seed 1",
        )
        return mrcfile.read(tmp_path / "run_it001_classes.mrcs")

    flagged = average("particles")
    assert np.array_equal(flagged, average("plain"))
    assert not np.allclose(flagged, average("particles", "--ctf_phase_flipped"), rtol=0.01)


def test_a_new_extraction_has_its_own_pixel_size_and_no_flipped_mark(tmp_path, monkeypatch):
    """The usual round: clean binned particles from cisTEM, then have RELION extract them again."""
    monkeypatch.chdir(tmp_path)
    write_mrc(tmp_path / "a.mrc", simulated().particles.images[:20])
    write_mrc(
        tmp_path / "m.mrc", np.random.default_rng(0).normal(size=(1, 200, 200)), pixel_size=2.68
    )
    values = {"PixelSize": 5.36, "MicroscopeVoltagekV": 300, "MicroscopeCsMM": 2.7}
    values.update(AmplitudeContrast=0.1, Defocus1=9000, Defocus2=9000, DefocusAngle=0)
    values.update(OriginalImageFilename="m.mrc", OriginalXPosition=500, OriginalYPosition=500)
    table = {f"cisTEM{name}": [value] * 20 for name, value in values.items()}
    write_text_star(tmp_path / "a.star", images={"cisTEMPositionInStack": range(1, 21), **table})
    assert (
        polargmm(
            "center", "a.star", "--out=run", "--method=em", "--diameter=100", "--phase-flipped"
        )
        == 0
    )
    relion(
        tmp_path, "relion_star_handler --i run/particles.star --o some.star --select rlnDefocusU"
    )
    assert read_particles("some.star").particles.ctf.phase_flipped.all()
    assert not read_particles("some.star", unflipped=True).particles.ctf.phase_flipped.any()

    optics = {**without(OPTICS, "rlnImagePixelSize"), "rlnMicrographPixelSize": [2.68]}
    micrograph = {"rlnMicrographName": ["m.mrc"], "rlnOpticsGroup": [1], "rlnDefocusU": [9000]}
    micrograph.update(rlnDefocusV=[9000], rlnDefocusAngle=[0])
    write_text_star(tmp_path / "m.star", optics=optics, micrographs=micrograph)
    (tmp_path / "m.star").write_text(
        "# version 30001\n"
        + (tmp_path / "m.star").read_text().replace("data_m", "# version 30001\ndata_m")
    )
    relion(
        tmp_path,
        "relion_preprocess --i m.star --reextract_data_star some.star --part_star again.star "
        "--part_dir Extract/ --extract --extract_size 64",
    )
    assert read_star("again.star")["optics"]["rlnCtfDataArePhaseFlipped"] == ["1"]
    source = read_particles("again.star")
    assert (source.particles.pixel_size, source.particles.box) == (2.68, 64)
    assert not source.particles.ctf.phase_flipped.any()
    assert "earlier extraction" in " ".join(source.notes)


def test_relion_finds_the_half_sets_and_beam_tilt_of_a_cs_file(tmp_path):
    write_mrc(tmp_path / "a.mrc", simulated().particles.images[:4])
    fields = {**BLOB, **CTF, "blob/path": ["a.mrc"] * 3, "alignments3D/split": [0, 1, 1]}
    source = read_particles(save(tmp_path / "a.cs", {**fields, "ctf/tilt_A": [[27e3, 0]] * 3}))
    write_centered(tmp_path, source, np.zeros((3, 2)), np.zeros(3, int))
    relion(
        tmp_path,
        "relion_star_handler --i particles.star --o half.star --select rlnRandomSubset --minval 2",
    )
    half = read_star(tmp_path / "half.star")
    assert sorted(half["particles"]["rlnDefocusU"].astype(float)) == [16000, 17000]
    assert half["optics"]["rlnBeamTiltX"].astype(float) == pytest.approx(1)


def test_relion_selects_particles_by_their_score(star, finished, tmp_path):
    result, rng = load_result(finished / "result.npz"), np.random.default_rng(0)
    found = replace(result.particles, scores=rng.random(240), duplicate=rng.random(240) < 0.2)
    write_classified(tmp_path, read_particles(star), replace(result, particles=found), False)
    relion(
        tmp_path,
        "relion_star_handler --i particles.star --o best.star --select rlnParticleFigureOfMerit "
        "--minval 0.7",
    )
    chosen = read_star(tmp_path / "best.star")["particles"]["rlnImageName"]
    assert list(chosen) == list(np.array(names(240))[(found.scores > 0.7) & ~found.duplicate])


#: Click the first and third class in RELION's viewer, then "Save selected classes" in its menu.
CHOOSE = """
relion_display --i {run}/run_model.star --class --allow_save --scale 3 --regroup 2 \\
    --fn_parts Select/particles.star --fn_imgs Select/class_averages.star > display.log &
window=$(timeout 60 xdotool search --sync --onlyvisible --name run_model)
sleep 1
for x in 50 250; do xdotool mousemove --window $window $x 50 click 1 sleep 0.3; done
xdotool click 3 sleep 1 mousemove_relative 40 305 sleep 0.3 click 1
for _ in $(seq 100); do grep -q "selected particles" display.log || sleep 0.2; done
kill $!
"""


def test_relions_viewer_opens_the_classes_and_saves_their_particles(finished, tmp_path):
    (tmp_path / "Select").mkdir()
    script = CHOOSE.format(run=finished)
    subprocess.run(["xvfb-run", "-a", "sh", "-c", script], cwd=tmp_path, check=True, timeout=120)
    ours = read_star(finished / "particles.star")["particles"]
    theirs = read_star(tmp_path / "Select/particles.star")["particles"]
    wanted = ours["rlnImageName"][np.isin(ours["rlnClassNumber"], ["1", "3"])]
    assert sorted(theirs["rlnImageName"]) == sorted(wanted) and "rlnGroupName" in theirs
    assert (finished / "run_data.star").samefile(finished / "particles.star")


PIPELINE = "data_pipeline_general\n_rlnPipeLineJobCounter 1\n"
EXTERNAL_JOB = """
data_job
_rlnJobType 99
_rlnJobIsContinue 0

data_joboptions_values
loop_
_rlnJobOptionVariable #1
_rlnJobOptionValue #2
fn_exe "{python} -m polargmm_scipion {command}"
in_part {particles}
param1_label {option}
param1_value 3
other_args "--diameter 180 --iterations 2"
nr_threads 1
do_queue No
"""


@pytest.mark.parametrize(
    "mistake",
    [{}, {"option": "clases"}, {"particles": '""'}, {"command": "classify"}],
    ids=["none", "option", "no input", "command"],
)
def test_relion_runs_us_as_an_external_job(star, tmp_path, monkeypatch, mistake):
    project = shutil.copytree(star.parent, tmp_path / "project")
    fields = {"command": "external", "particles": "p.star", "option": "classes", **mistake}
    text = EXTERNAL_JOB.format(python=sys.executable, **fields)
    (project / "job.star").write_text(text)
    (project / "default_pipeline.star").write_text(PIPELINE)
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    relion(project, "relion_pipeliner --addJobFromStar job.star")
    relion(project, "relion_pipeliner --RunJobs External/job001/ --sec_wait_after 0")
    job, outcome = project / "External/job001", "FAILURE" if mistake else "SUCCESS"
    assert [path.name for path in job.glob("RELION_JOB_EXIT_*")] == [f"RELION_JOB_EXIT_{outcome}"]
    if outcome == "SUCCESS":
        nodes = read_star(project / "default_pipeline.star")["pipeline_nodes"]
        types = dict(zip(nodes["rlnPipeLineNodeName"], nodes["rlnPipeLineNodeType"]))
        assert types["External/job001/run_model.star"] == "8"


def test_an_abort_stops_a_running_job(star, tmp_path, monkeypatch):
    def abort_and_wait(*_, **__):
        (tmp_path / "RELION_JOB_ABORT_NOW").touch()
        time.sleep(60)

    monkeypatch.setattr(engine, "classify", abort_and_wait)
    assert polargmm("external", "--in_parts", star, "--o", tmp_path, "--classes=3") == 143
    assert sorted(os.listdir(tmp_path)) == ["RELION_JOB_ABORT_NOW", "RELION_JOB_EXIT_ABORTED"]


def test_an_abort_from_the_queue_is_heeded_and_each_version_gets_its_labels(star, tmp_path):
    words = "external", "--in_parts", star, f"--o={tmp_path}", *FLAGS[:3], "--iterations=1"
    (tmp_path / "RELION_JOB_ABORT_NOW").touch()
    assert polargmm(*words) == 1
    assert sorted(os.listdir(tmp_path)) == ["RELION_JOB_ABORT_NOW", "RELION_JOB_EXIT_ABORTED"]
    for version, label in ((30001, "ParticlesData"), (50001, "ParticleGroupMetadata")):
        (tmp_path / "job.star").write_text(f"\n# version {version}\n\ndata_job\n")
        assert polargmm(*words) == 0
        nodes = read_star(tmp_path / "RELION_OUTPUT_NODES.star")["output_nodes"]
        assert nodes["rlnPipeLineNodeTypeLabel"][0] == f"{label}.star.relion"
    assert [path.name for path in tmp_path.glob("RELION_JOB_*")] == ["RELION_JOB_EXIT_SUCCESS"]
