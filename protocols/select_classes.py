"""Selection of classes by their figures, or by eye."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np
from pwem.objects import SetOfAverages, SetOfClasses2D, SetOfParticles
from pyworkflow.protocol import Form, params

from polargmm_scipion import __version__
from polargmm_scipion.choice import Choice, check_balance, parse_ids
from polargmm_scipion.convert.classes import find_result, has_particle_scores, read_figures
from polargmm_scipion.convert.publish import snapshot
from polargmm_scipion.convert.selection import (
    EXTRA_PICK,
    LOW_SCORE,
    THINNED,
    Members,
    split_classes,
)
from polargmm_scipion.convert.sets import write_averages, write_classes, write_particles
from polargmm_scipion.convert.tables import SetTable
from polargmm_scipion.errors import InputError
from polargmm_scipion.findings import counted, listed
from polargmm_scipion.methods import selection_methods

from .classes import ProtPolarGMMClasses
from .numbers import OptionalFloatParam, OptionalIntParam

VERDICTS = {
    "no limit": None,
    "keep": ["keep"],
    "keep or unsure": ["keep", "unsure"],
    "unsure": ["unsure"],
    "junk": ["junk"],
}

#: Field, kind, label and help.
LIMITS = [
    (
        "minScore",
        OptionalFloatParam,
        "Grade of at least",
        "A class's grade runs from 0 for junk to 1 for a real view.",
    ),
    ("maxResolution", OptionalFloatParam, "Resolution better than (Å)", "From the class's FRC."),
    ("minSize", OptionalIntParam, "Particles, at least", "Duplicates do not count."),
    ("molecules", params.StringParam, "Only these molecules", "Such as 1, the largest, or 1-2."),
    (
        "classIds",
        params.StringParam,
        "Only these classes",
        "Class ids, such as 1,3-4. The gallery fills this in, and the report gives it to paste.",
    ),
]


class ProtPolarGMMSelectClasses(ProtPolarGMMClasses):
    """Splits classified particles into kept and rejected ones.

    With every limit empty, it keeps the particles that PolarGMM recommends. Otherwise it keeps the
    classes that meet all the limits given. Duplicate picks are always rejected. RELION's classes
    can be selected by resolution and size too.
    """

    _label = "select classes"
    _possibleOutputs = {
        "outputParticles": SetOfParticles,
        "outputRejected": SetOfParticles,
        "outputClasses": SetOfClasses2D,
        "outputAverages": SetOfAverages,
    }
    _idFields = ("molecules", "classIds", "addIds", "dropIds")

    def _defineParams(self, form: Form) -> None:
        form.addSection("Input")
        form.addParam(
            "inputClasses",
            params.PointerParam,
            pointerClass="SetOfClasses2D",
            important=True,
            label="Input classes",
            help="Classes and particles that you have disabled go into neither output.",
        )
        group = form.addGroup("Limits (all empty: keep the recommended classes)")
        group.addParam(
            "verdict",
            params.EnumParam,
            choices=list(VERDICTS),
            default=0,
            label="Verdict",
            help="The recommended classes are those marked *keep* or *unsure*.",
        )
        for name, kind, label, help in LIMITS:
            help += " A kept class meets every limit that is not empty."
            group.addParam(name, kind, label=label, help=help)
        group = form.addGroup("Then")
        group.addParam(
            "minParticleScore",
            OptionalFloatParam,
            label="Particle score of at least",
            help="From 0 to 1; keeps only such members of the chosen classes. Empty: the "
            "recommendation takes the cut in the classification's summary, and any limit above "
            "gives whole classes. Added classes are always whole.",
        )
        for name, label in (("addIds", "Add these classes"), ("dropIds", "Drop these classes")):
            help = "Class ids, such as 1,3-4, whatever the limits or the recommendation say."
            group.addParam(name, params.StringParam, label=label, help=help)
        group.addParam(
            "balance",
            params.FloatParam,
            default=0,
            label="Balance the views (0 to 1)",
            help="Thin the commonest views, least confident particles first: 0 changes nothing "
            "and 1 levels them. Rare views lose none. The classification's results form plots "
            "the particles in each view.",
        )

    def _insertAllSteps(self) -> None:
        self._insertOutputStep()

    def createOutputStep(self, when: str) -> None:
        source = self.inputClasses.get()
        images, growing = source.getImagesPointer(), self._inputIsGrowing()
        if growing:  # it may publish again while its classes are being read
            source = snapshot(source, Path(self._getTmpPath("classes.sqlite")))
        stale = self._recordIds(source)
        self._withdrawOutputs()
        choice, figures = self._choice(), read_figures(source)
        chosen, scored = choice.apply(figures), has_particle_scores(source)
        least = choice.min_scores(figures, scored)
        members = split_classes(source, chosen, least, self.balance.get())
        kept = [(one.item, rows) for one in members if len((rows := one.kept).ids)]
        if not kept:
            raise InputError("no enabled particle would be kept; choose other classes or limits")
        like = source[kept[0][0].getObjId()]

        particles = write_particles(self._file("particles"), like, [rows for _, rows in kept])
        others = write_particles(self._file("rejected"), like, [one.rejected for one in members])
        classes = write_classes(self._file("classes2D"), images, like, kept)
        averages = write_averages(self._file("averages"), [item for item, _ in kept])
        source.close()
        self._publish("outputParticles", particles)
        self._publish("outputRejected", others)
        self._publish("outputAverages", averages)
        self._publish("outputClasses", classes)
        self.summaryVar.set("\n".join(_notes(members, growing) + stale))
        self.methodsVar.set(self._describe(members, least[chosen].max() if scored else 0))
        self._store(self.summaryVar, self.methodsVar)

    def _describe(self, members: list[Members], minScore: float) -> str:
        return selection_methods(
            self._choice(),
            version=__version__,
            input_tag=self.getObjectTag("inputClasses"),
            min_score=minScore,
            balance=self.balance.get(),
            duplicates=_count_reasons(members)[EXTRA_PICK],
            classes=len(self.outputClasses),
            kept=len(self.outputParticles),
            rejected=len(self.outputRejected),
        )

    def _file(self, name: str) -> Path:
        return Path(self._getPath(f"{name}.sqlite"))

    def _choice(self) -> Choice:
        def listed(name: str) -> list[int]:
            return parse_ids(self.getAttributeValue(name) or "")

        return Choice(
            classes=listed("classIds") or None,
            min_score=self.minScore.get(),
            max_resolution=self.maxResolution.get(),
            min_size=self.minSize.get(),
            verdicts=VERDICTS[self.getEnumText("verdict")],
            molecules=listed("molecules") or None,
            add=listed("addIds"),
            drop=listed("dropIds"),
            min_particle_score=self.minParticleScore.get(),
        )

    def _chosenIds(self) -> list[int]:
        figures = read_figures(self.inputClasses.get())
        if not len(figures.ids):
            raise InputError("the input has no enabled classes; choose another set")
        return figures.ids[self._choice().apply(figures)].tolist()

    def _inputIsGrowing(self) -> bool:
        classes = self.inputClasses.get()
        return classes.isStreamOpen() and SetTable.of(classes).is_growing()

    def _check(self) -> None:
        self._checkIds()
        self._chosenIds()
        classes = self.inputClasses.get()
        average = "_representative._filename"
        if average not in SetTable.of(classes).read(average):
            raise InputError("these classes have no averages; choose classes that do")
        self._choice().min_scores(read_figures(classes), has_particle_scores(classes))
        check_balance(self.balance.get())
        if self.balance.get():
            try:
                find_result(classes)
            except InputError as error:
                raise InputError(f"views cannot be balanced, as {error}; give 0") from None

    def _warnings(self) -> list[str]:
        if not self._inputIsGrowing():
            return []
        return ["The input is still growing; this takes a snapshot, and will not follow it."]

    def _summary(self) -> list[str]:
        if not self.hasAttribute("outputClasses"):
            return []
        return [self._outcome(), *self.summaryVar.get("").splitlines()]

    def _methods(self) -> list[str]:
        if not len(getattr(self, "outputClasses", ())):
            return []
        return [self.methodsVar.get() or self._outcome()]  # up to release 0.3, none was stored

    def _outcome(self) -> str:
        return (
            f"Kept {counted(len(self.outputParticles), 'particle')} in "
            f"{counted(len(self.outputClasses), 'class')} "
            f"and rejected {len(self.outputRejected):,}."
        )


def _count_reasons(members: list[Members]) -> Counter[str]:
    return Counter(np.concatenate([one.reasons for one in members]).tolist())


def _notes(members: list[Members], growing: bool) -> list[str]:
    counts = _count_reasons(members)
    kept = [one.item.getObjId() for one in members if (one.reasons == "").any()]
    notes = [f"Classes kept: {listed(kept)}."]
    if counts[EXTRA_PICK]:
        notes.append(f"Among the rejected: {counted(counts[EXTRA_PICK], 'duplicate pick')}.")
    if counts[LOW_SCORE]:
        notes.append(f"In those classes, {counted(counts[LOW_SCORE], 'particle')} scored too low.")
    if counts[THINNED]:
        notes.append(f"Balancing rejected {counted(counts[THINNED], 'particle')} of common views.")
    if growing:
        notes.append("*This is a snapshot:* the input was still growing. Select again at its end.")
    return notes
