"""The fields that several forms share. Their help texts are the manual."""

from __future__ import annotations

from typing import Any

from pyworkflow.protocol import LEVEL_ADVANCED, Form, params

from polargmm_scipion.engine.inputs import MODELS
from polargmm_scipion.engine.models.maps.records import MOST_STATES

from .numbers import OptionalFloatParam, OptionalIntParam

SHIFTS = ["Scipion and Xmipp", "RELION", "detect", "ignore"]  # the first two are `Convention`
SHIFTS_DETECTED, SHIFTS_IGNORED = 2, 3
CENTERING = {"model's default": None, "yes": True, "no": False}
FILAMENTS = {"auto": None, "on": True, "off": False}

#: The paper's parameters: field, name in `Settings`, kind, label and help.
TUNING = [
    (
        "iterations",
        "iterations",
        OptionalIntParam,
        "EM iterations",
        "Rounds of fitting. Leave it empty, and the fit runs until its classes stop improving.",
    ),
    (
        "bandLimit",
        "band_limit",
        OptionalFloatParam,
        "Band limit (Å)",
        "The finest detail used for alignment; the averages are not limited by it. Leave it empty, "
        "and the fit takes in finer detail as far as the classes have signal.",
    ),
    (
        "components",
        "components",
        OptionalIntParam,
        "Components",
        "Steerable principal components that describe a particle. Too few lose detail.",
    ),
    (
        "radiusRatio",
        "radius_ratio",
        OptionalFloatParam,
        "Radius ratio",
        "Radius of the disc that is compared, over half the box: 0.05 to 1.",
    ),
    (
        "batchSize",
        "batch_size",
        OptionalIntParam,
        "Batch size",
        "Particles in each EM iteration. All particles get a class whatever it is.",
    ),
    ("angles", "angles", OptionalIntParam, "Angles", "In-plane angles that are searched."),
    (
        "shiftRings",
        "shift_rings",
        OptionalIntParam,
        "Shift rings",
        "Rings of trial shifts between zero and the maximum shift.",
    ),
]


def _add(parent: Any, name: str, kind: type, label: str, help: str, **options: Any) -> None:
    parent.addParam(name, kind, label=label, help=help, **options)


def add_particles(form: Form) -> None:
    form.addParam(
        "inputParticles",
        params.PointerParam,
        pointerClass="SetOfParticles",
        important=True,
        label="Input particles",
        help="Extracted particles, dark or white, with or without a CTF. They need no "
        "normalisation. Disabled particles are left out.",
    )


def add_diameter(form: Form, empty: str = "have it estimated from the images") -> None:
    form.addParam(
        "particleDiameter",
        OptionalFloatParam,
        label="Particle diameter (Å)",
        help="The particle's longest dimension; the wand shows it on your particles. "
        f"Leave it empty to {empty}.",
    )


def add_references(form: Form, optional: bool = False) -> None:
    _add(
        form,
        "useModelFile",
        params.BooleanParam,
        "References from a saved model",
        "Take them from a file instead of a set in this project.",
        default=False,
    )
    _add(
        form,
        "inputReferences",
        params.PointerParam,
        "References (optional)" if optional else "References",
        "CTF-corrected averages. Disabled ones are left out.",
        pointerClass="SetOfAverages, SetOfClasses2D",
        condition="not useModelFile",
        important=not optional,
        allowsNull=optional,
    )
    _add(
        form,
        "modelFile",
        params.FileParam,
        "Saved model",
        "The model.npz of a command-line run, or in extra/result of a protocol.",
        condition="useModelFile",
    )
    _add(
        form,
        "alignOnly",
        params.BooleanParam,
        "Only align and assign",
        "*Yes* compares particles with the references as they are, and each class keeps its "
        "reference's id. *No* lets the classes move away from them.",
        default=False,
    )


def add_symmetry(form: Form, **options: Any) -> None:
    _add(
        form,
        "symmetry",
        params.StringParam,
        "Symmetry",
        "Cn, Dn, T, O or I, such as D7, or RELION's I1 to I4. Write *auto* to have it chosen from "
        "the particles, which takes longer. Barrels and shells need theirs; most other molecules "
        "do well with C1, which is none.",
        default="C1",
        **options,
    )


def add_map_options(form: Form) -> None:
    add_symmetry(form)
    _add(
        form,
        "numberOfStates",
        params.StringParam,
        "Number of states",
        f"Sorts the particles into 1 to {MOST_STATES} maps in one frame, as for a bound partner or "
        "a domain that moves. Write *auto* for as many as left-out particles support. Several "
        "states also give a set of volumes and 3D classes.",
        default="1",
    )
    _add(
        form,
        "referenceVolume",
        params.PointerParam,
        "Reference (optional)",
        "A map to start from, with any box and sampling rate. The result has its frame and its "
        "hand. Empty: the map grows from nothing, and its hand is arbitrary.",
        pointerClass="Volume",
        allowsNull=True,
    )
    _add(
        form,
        "flipHand",
        params.BooleanParam,
        "Flip the hand",
        "Gives the mirror image of the map, and the poses that go with it.",
        default=False,
    )


def add_search(form: Form) -> None:
    form.addSection("Particles")
    _add(
        form,
        "maxShift",
        OptionalFloatParam,
        "Maximum shift (Å)",
        "How far a particle may lie from where the search starts. Leave it empty to have it "
        "found from the data. 0 switches the search off.",
    )
    _add(
        form,
        "inputShifts",
        params.EnumParam,
        "Shifts on the input",
        "The search starts from the shifts of an earlier alignment. Scipion's RELION and Xmipp "
        "plugins store 2D shifts differently; *detect* takes the reading that centres the images "
        "better. *ignore* starts from the middle of the box.",
        choices=SHIFTS,
        default=SHIFTS_DETECTED,
    )
    add_ctf(form)


def add_no_alignment(form: Form) -> None:
    _add(
        form,
        "noAlignment",
        params.BooleanParam,
        "No alignment",
        "Keeps every particle's angle and shift, and only sorts them into classes, as for the "
        "states of one view. Give the particles of aligned classes, such as *outputParticles* of "
        "*select classes*; *outputSelected* has no angles.",
        default=False,
    )


def add_ctf(form: Form, unless: str = "") -> None:
    _add(
        form,
        "correctCtf",
        params.BooleanParam,
        "Correct the CTF",
        f"Use each particle's CTF, if it has one{unless}. Phase-flipped sets and optics groups are "
        "recognised. Choose *No* for negative stain.",
        default=True,
    )


def add_duplicate_distance(form: Form, use: str, empty: str) -> None:
    _add(
        form,
        "duplicateDistance",
        OptionalFloatParam,
        "Duplicate distance (Å)",
        "Picks on one micrograph whose centres end this close, once aligned, are one particle. "
        f"Only the best of them {use}. Empty: {empty}. 0 switches the check off.",
    )


def add_picks(form: Form) -> None:
    use = "counts in the averages, and selections reject the others"
    add_duplicate_distance(form, use, empty="chosen from the diameter")
    _add(
        form,
        "filaments",
        params.EnumParam,
        "Filaments",
        "Treat the particles as segments of filaments, whose classes lie horizontal. *auto* does "
        "so if they have tube ids and priors on psi, as attributes or in the STAR file that they "
        "were imported from. Choose *on* for segments that have neither.",
        choices=list(FILAMENTS),
        default=0,
        display=params.EnumParam.DISPLAY_HLIST,
    )


def add_model(form: Form) -> None:
    form.addSection("Fit")
    for name, _, kind, label, help in TUNING[:2]:
        _add(form, name, kind, label, help)
    _add(
        form,
        "searchMirrors",
        params.BooleanParam,
        "Search mirror images",
        "Put a view and its mirror image in one class. Scipion and Xmipp can store a mirror; "
        "RELION cannot.",
        default=False,
    )
    add_no_alignment(form)
    group = form.addGroup("The paper's model and parameters", expertLevel=LEVEL_ADVANCED)
    _add(
        group,
        "model",
        params.EnumParam,
        "Model",
        "Use *marginal* for all real data: it accounts for the CTF and the noise, and sums over "
        "poses. Use *polar* only to reproduce the PolarGMM paper on images with a high SNR and no "
        "CTF; it fails at real noise levels.",
        choices=list(MODELS),
        default=0,
        display=params.EnumParam.DISPLAY_HLIST,
    )
    _add(
        group,
        "centering",
        params.EnumParam,
        "EM centering first",
        "Centre each particle on its own before the classification, as the paper does.",
        choices=list(CENTERING),
        default=0,
    )
    add_centering_iterations(group)
    for name, _, kind, label, help in TUNING[2:]:
        default = " Empty: chosen from the data for *marginal*, the paper's value for *polar*."
        _add(group, name, kind, label, help + default)


def add_centering_iterations(parent: Any, **options: Any) -> None:
    label, help = "Centering iterations", "Rounds of EM centering."
    _add(parent, "centeringIterations", params.IntParam, label, help, default=10, **options)


def add_seed(parent: Any) -> None:
    help = "The same seed gives the same result."
    _add(
        parent,
        "randomSeed",
        params.IntParam,
        "Random seed",
        help,
        default=0,
        expertLevel=LEVEL_ADVANCED,
    )


def add_output(form: Form) -> None:
    form.addSection("Output")
    _add(
        form,
        "outputConvention",
        params.EnumParam,
        "Store shifts for",
        "Scipion and Xmipp apply a 2D matrix's shift after its rotation, while Scipion's RELION "
        "plugin applies it before, so no one matrix suits both. Choose *RELION* if the next "
        "protocol is RELION's, or re-extracts the particles with their shifts. That includes "
        "*relion - export particles*, which would otherwise write wrong origins without a word. "
        "*outputSelected* has shifts and no rotation, and so suits both either way.",
        choices=SHIFTS[:2],
        default=0,
        display=params.EnumParam.DISPLAY_HLIST,
    )
    _add(
        form,
        "averagePixelSize",
        OptionalFloatParam,
        "Pixel size of the averages (Å)",
        "A larger one than the particles' gives smaller averages, in less time and memory. They "
        "show no detail finer than twice this size. Empty: that of the particles.",
    )


def add_streaming(form: Form) -> None:
    form.addSection("Streaming")
    _add(
        form,
        "firstFit",
        params.IntParam,
        "Particles for the first classes",
        "Nothing is published until this many have arrived, or the input closes.",
        default=5000,
    )
    _add(
        form,
        "updateSize",
        params.IntParam,
        "New particles for an update",
        "Particles wait until there are this many to assign.",
        default=1000,
    )
    _add(
        form,
        "refitGrowth",
        params.FloatParam,
        "Refit at a growth of",
        "Refit the classes when the set is this many times as large as at the last fit. "
        "They keep their ids.",
        default=1.5,
    )
    _add(
        form,
        "pollSeconds",
        params.FloatParam,
        "Look for particles every (s)",
        "The wait between two looks at the input when there is nothing to do.",
        default=10,
    )
    _add(
        form,
        "stackSeconds",
        params.FloatParam,
        "Wait for a stack for (s)",
        "A stack that is missing or cut short may still be being written. After this long, its "
        "particles are rejected. The other particles do not wait for it.",
        default=60,
    )
    _add(
        form,
        "makeMap",
        params.BooleanParam,
        "Make a 3D map",
        "Tries one after each fit, and publishes it if it is reliable. New particles wait "
        "meanwhile.",
        default=False,
    )
    add_symmetry(form, condition="makeMap")


def add_resources(form: Form) -> None:
    form.addSection("Resources")
    _add(
        form,
        "scratchFolder",
        params.FolderParam,
        "Scratch folder",
        "A fast local disk for the part of the cache that does not fit in memory. It is cleaned "
        "up. Empty: the system's temporary folder on the node that runs the job.",
    )
    _add(
        form,
        "cacheGb",
        OptionalFloatParam,
        "Cache in memory (GB)",
        "For each MPI process. Empty: 1 GB.",
    )
    add_seed(form)
    form.addParallelSection(threads=4, mpi=1)
