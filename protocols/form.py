"""The fields that several forms share. Their help texts are the manual."""

from __future__ import annotations

from typing import Any

from pyworkflow.protocol import LEVEL_ADVANCED, Form, params

from polargmm_scipion.engine.inputs import MODELS

from .numbers import OptionalFloatParam, OptionalIntParam

SHIFTS = ["Scipion and Xmipp", "RELION", "detect", "ignore"]  # the first two are `Convention`
SHIFTS_DETECTED, SHIFTS_IGNORED = 2, 3
CENTERING = {"model's default": None, "yes": True, "no": False}
FILAMENTS = {"auto": None, "on": True, "off": False}

#: The paper's parameters: field, name in `Settings`, kind, label and help.
TUNING = [
    ("iterations", "iterations", OptionalIntParam, "EM iterations", "Rounds of fitting."),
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
        "bandLimit",
        "band_limit",
        OptionalFloatParam,
        "Band limit (Å)",
        "The finest detail used for alignment. The averages are not limited by it.",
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


def advanced(parent: Any, name: str, kind: type, label: str, help: str, **options: Any) -> None:
    """Add a field that only the advanced level shows."""
    parent.addParam(name, kind, label=label, help=help, expertLevel=LEVEL_ADVANCED, **options)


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


def add_search(form: Form) -> None:
    """Add the particle's size and how its images are read."""
    form.addParam(
        "particleDiameter",
        OptionalFloatParam,
        label="Particle diameter (Å)",
        help="The particle's longest dimension; the wand shows it on your particles. "
        "Leave it empty to have it estimated from the images.",
    )
    group = form.addGroup("Particles", expertLevel=LEVEL_ADVANCED)
    advanced(
        group,
        "maxShift",
        OptionalFloatParam,
        "Maximum shift (Å)",
        "How far a particle may lie from where the search starts. 0 switches the search off; "
        "empty is a sixth of the diameter.",
    )
    advanced(
        group,
        "inputShifts",
        params.EnumParam,
        "Shifts on the input",
        "The search starts from the shifts of an earlier alignment. Scipion's RELION and Xmipp "
        "plugins store 2D shifts differently; *detect* takes the reading that centres the images "
        "better. *ignore* starts from the middle of the box.",
        choices=SHIFTS,
        default=SHIFTS_DETECTED,
    )
    advanced(
        group,
        "correctCtf",
        params.BooleanParam,
        "Correct the CTF",
        "Use each particle's CTF, if it has one. Phase-flipped sets and optics groups are "
        "recognised. Choose *No* for negative stain.",
        default=True,
    )


def add_picks(form: Form) -> None:
    group = form.addGroup("Picks", expertLevel=LEVEL_ADVANCED)
    advanced(
        group,
        "duplicateDistance",
        OptionalFloatParam,
        "Duplicate distance (Å)",
        "Picks on one micrograph whose centres end this close, once aligned, are one particle. "
        "Only the best of them counts in the averages, and selections reject the others. "
        "Empty: chosen from the diameter. 0 switches the check off.",
    )
    advanced(
        group,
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
    group = form.addGroup("Model", expertLevel=LEVEL_ADVANCED)
    advanced(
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
    advanced(
        group,
        "searchMirrors",
        params.BooleanParam,
        "Search mirror images",
        "Put a view and its mirror image in one class. Scipion and Xmipp can store a mirror; "
        "RELION cannot.",
        default=False,
    )
    advanced(
        group,
        "centering",
        params.EnumParam,
        "EM centering first",
        "Centre each particle on its own before the classification, as the paper does.",
        choices=list(CENTERING),
        default=0,
    )
    add_centering_iterations(group)
    for name, _, kind, label, help in TUNING:
        default = " Empty: chosen from the data for *marginal*, the paper's value for *polar*."
        advanced(group, name, kind, label, help + default)
    add_seed(group)


def add_centering_iterations(parent: Any, **options: Any) -> None:
    label, help = "Centering iterations", "Rounds of EM centering."
    advanced(parent, "centeringIterations", params.IntParam, label, help, default=10, **options)


def add_seed(parent: Any) -> None:
    help = "The same seed gives the same result."
    advanced(parent, "randomSeed", params.IntParam, "Random seed", help, default=0)


def add_resources(form: Form) -> None:
    """Add how the result is stored and what the job may use."""
    group = form.addGroup("Output and resources", expertLevel=LEVEL_ADVANCED)
    advanced(
        group,
        "outputConvention",
        params.EnumParam,
        "Store shifts for",
        "Scipion and Xmipp apply a 2D matrix's shift after its rotation, while Scipion's RELION "
        "plugin applies it before, so no one matrix suits both. Choose *RELION* if the next "
        "protocol is RELION's, or re-extracts the particles with their shifts. That includes "
        "*relion - export particles*, which would otherwise write wrong origins without a word.",
        choices=SHIFTS[:2],
        default=0,
        display=params.EnumParam.DISPLAY_HLIST,
    )
    advanced(
        group,
        "scratchFolder",
        params.FolderParam,
        "Scratch folder",
        "A fast local disk for the part of the cache that does not fit in memory. It is cleaned "
        "up. Empty: the system's temporary folder on the node that runs the job.",
    )
    advanced(
        group,
        "cacheGb",
        OptionalFloatParam,
        "Cache in memory (GB)",
        "For each MPI process. Empty: 1 GB.",
    )
    form.addParallelSection(threads=4, mpi=1)
