"""Simulated particles with known truth."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from pwem.emlib.image import ImageHandler
from pwem.objects import SetOfParticles
from pyworkflow.protocol import Form, params

from polargmm_scipion.convert.imports import import_particles
from polargmm_scipion.engine.operators.symmetry import GROUP_NAMES, point_group
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted
from polargmm_scipion.simulate import Recipe
from polargmm_scipion.simulate.junk import KINDS

from . import form as fields
from .base import ProtPolarGMMBase, command_options
from .numbers import OptionalIntParam

Int, Float, Boolean = params.IntParam, params.FloatParam, params.BooleanParam
Text = params.StringParam

#: Field, name in `Recipe`, kind, label and help. The defaults are the recipe's.
RECIPE = [
    ("numberOfParticles", "count", Int, "Particles", "How many images to make."),
    (
        "boxSize",
        "box",
        OptionalIntParam,
        "Box (pixels)",
        "Empty: the volume's own pixel size is kept.",
    ),
    ("numberOfViews", "views", Int, "Views", "Distinct directions; 0 for every direction."),
    ("jitter", "jitter", Float, "Jitter (degrees)", "Standard deviation of tilts around a view."),
    ("rarest", "rarest", Float, "Rarest view", "Its population over that of the commonest."),
    ("snr", "snr", Float, "SNR", "Variance of the signal over that of the noise, in the box."),
    ("maxShift", "max_shift", Float, "Maximum shift (Å)", "Shifts fill a disc of this radius."),
    ("applyCtf", "ctf", Boolean, "Apply a CTF", "Each particle gets its own; noise is coloured."),
    ("darkParticles", "dark", Boolean, "Dark particles", "As in the paper; otherwise white."),
    ("junkShare", "junk", Float, "Share of junk", "Picks that are no whole particle."),
    ("junkKinds", "junk_kinds", Text, "Kinds of junk", f"all, or any of {', '.join(KINDS[1:])}."),
    ("neighbours", "neighbours", Int, "Neighbours", "Other particles around each pick, up to 6."),
    ("secondState", "second_state", Float, "Second state", "Share of particles with a partner."),
]


class ProtPolarGMMSimulate(ProtPolarGMMBase):
    """Simulates particles from a volume, the built-in phantom or a random molecule.

    The particles carry nothing of the truth. Their views, poses and states are in the run's
    extra/particles/truth.star, for *polargmm evaluate*, and the true maps are beside it.
    """

    _label = "simulate particles"
    _possibleOutputs = {"outputParticles": SetOfParticles}

    def _defineParams(self, form: Form) -> None:
        form.addSection("Input")
        form.addParam(
            "inputVolume",
            params.PointerParam,
            pointerClass="Volume",
            allowsNull=True,
            label="Volume",
            help="The map to project. Empty: a built-in phantom, about 180 Å across.",
        )
        for name, setting, kind, label, help in RECIPE:
            form.addParam(name, kind, default=getattr(Recipe, setting), label=label, help=help)
        form.addParam(
            "symmetryGroup",
            Text,
            default="",
            label="Symmetry of a random molecule",
            help=f"{GROUP_NAMES}. The seed then draws a molecule with this point group. "
            "Empty: the volume or the phantom is projected.",
        )
        fields.add_seed(form)

    def _insertAllSteps(self) -> None:
        volume = self.inputVolume.get()
        key = [asdict(self._recipe()), volume and volume.getObjDict(), self._symmetry()]
        self._insertFunctionStep(self.simulateStep, key, needsGPU=False)
        self._insertOutputStep()

    def simulateStep(self, key: list[Any]) -> str:
        self._withdrawOutputs()
        options = {**asdict(self._recipe()), "out": self._star().parent, "overwrite": True}
        options["symmetry"] = self._symmetry()
        volume = self.inputVolume.get()
        if volume is not None:
            options.update(map=self._getTmpPath("volume.mrc"), pixel_size=volume.getSamplingRate())
            ImageHandler().convert(volume, options["map"])
        return self._runPolargmm(["simulate", *command_options(options)], self._star())

    def createOutputStep(self, when: str) -> None:
        particles = self._createSetOfParticles()
        import_particles(self._star(), particles)
        self._publish("outputParticles", particles)

    def _star(self) -> Path:
        return Path(self._getExtraPath("particles", "particles.star"))

    def _recipe(self) -> Recipe:
        values = {setting: self.getAttributeValue(name) for name, setting, *_ in RECIPE}
        return Recipe(**values, seed=self.randomSeed.get())

    def _symmetry(self) -> str | None:
        return self.symmetryGroup.get("").strip() or None

    def _check(self) -> None:
        self._recipe()
        symmetry = self._symmetry()
        if symmetry is None:
            return
        if self.inputVolume.get() is not None:
            raise InputError("a symmetry draws a molecule in place of the volume; give one of them")
        point_group(symmetry)

    def _summary(self) -> list[str]:
        if not self.hasAttribute("outputParticles"):
            return []
        return [
            f"Simulated {counted(len(self.outputParticles), 'particle')} at an SNR of {self.snr}.",
            f"The truth is in {self._star().with_name('truth.star')}.",
        ]

    def _methods(self) -> list[str]:
        return self._summary()[:1]
