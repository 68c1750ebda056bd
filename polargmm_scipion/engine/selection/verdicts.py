"""Give each class a score, a verdict, a reason and a molecule. All follow from its members."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import reasons
from .evidence import PICKING_GAIN, ClassEvidence
from .molecules import FEWEST_FOR_A_SPREAD, Objects
from .scorer import PARTICLES, Kind, particle_scores

SELECTED = 0.5  # the grade from which a class is unsure
KEEP = 0.75  # and that from which it is kept
HIGHEST_UNSURE = 0.74
HIGHEST_JUNK = 0.49
#: A class stays, however much junk it has drawn, if this share of its members show its view. They
#: would fit no other class. Up to 0.27 of a class of lumps seem to.
LEAST_VIEW_SHARE = 1 / 3
FEWEST_JUDGED = 15  # particles; the average of fewer is too noisy to compare with others
#: A further molecule has this many sharp classes that agree, or this share of the main one's
#: particles. Less is usually a view with a partner bound, or a class of broken particles.
FEWEST_VIEWS = 3
LEAST_MINORITY = 0.15


class Findings(NamedTuple):
    """What the sample shows of each class."""

    selected: np.ndarray  # bool; most of its members are particles, or many show its view
    reasons: np.ndarray
    molecules: np.ndarray  # any label that the classes of a molecule share


class Verdicts(NamedTuple):
    """One entry for each class."""

    scores: np.ndarray  # 0 to 1
    verdicts: np.ndarray  # keep, unsure or junk
    reasons: np.ndarray
    molecules: np.ndarray  # from 1, largest first; 0 for junk

    @property
    def selected(self) -> np.ndarray:
        return self.scores >= SELECTED


def examine(
    evidence: ClassEvidence, objects: Objects, labels: np.ndarray, chances: np.ndarray
) -> Findings:
    """Judge the classes by the (picks, kinds) `chances` of some picks with these `labels`."""
    kinds = np.zeros((len(evidence.sizes), len(Kind)))
    np.add.at(kinds, labels, chances)
    unsampled = kinds.sum(axis=1) == 0
    kinds[unsampled, np.where(objects.views, Kind.VIEW, Kind.EMPTY)[unsampled]] = 1
    kinds /= kinds.sum(axis=1, keepdims=True)
    shows_a_view = objects.views & (kinds[:, Kind.VIEW] >= LEAST_VIEW_SHARE)
    mostly_particles = particle_scores(kinds) >= SELECTED
    selected = shows_a_view | mostly_particles
    return Findings(
        selected=selected,
        reasons=np.where(
            selected, _doubts(evidence, objects, kinds), _faults(evidence, objects, kinds)
        ),
        molecules=_molecules(evidence, objects.groups, mostly_particles & objects.views),
    )


def pronounce(findings: Findings, labels: np.ndarray, scores: np.ndarray) -> Verdicts:
    """Return the verdicts on classes whose final members have these `labels` and `scores`."""
    count = len(findings.selected)
    sizes = np.bincount(labels, minlength=count)
    purities = np.bincount(labels, scores, count) / sizes.clip(1)
    selected = findings.selected & (sizes > 0)
    undoubted = np.isin(findings.reasons, [reasons.MATCHES, reasons.FILAMENT])
    stated = np.select(
        [sizes == 0, selected & (sizes < FEWEST_JUDGED), undoubted & (purities < KEEP)],
        [reasons.EMPTY, reasons.TOO_FEW, reasons.MIXED],
        findings.reasons,
    )
    is_sure = undoubted & (stated == findings.reasons)
    highest = np.select([is_sure, selected], [1, HIGHEST_UNSURE], HIGHEST_JUNK)
    grades = purities.clip(SELECTED * selected, highest)
    molecules = np.zeros(count, int)
    molecules[selected] = _largest_first(findings.molecules[selected], sizes[selected])
    return Verdicts(
        scores=grades.round(3),
        verdicts=np.select([is_sure, selected], ["keep", "unsure"], "junk"),
        reasons=stated,
        molecules=molecules,
    )


def _doubts(evidence: ClassEvidence, objects: Objects, kinds: np.ndarray) -> np.ndarray:
    """Return what is to be said of each class if it is selected."""
    picked = evidence.mean_log_ratios < PICKING_GAIN
    if evidence.filaments:
        return np.select(
            [picked, ~objects.views], [reasons.PICKED, reasons.MIXED], reasons.FILAMENT
        )
    partners = ((objects.groups[:, None] == objects.groups) & objects.views).sum(axis=1) - 1
    doubts = {
        reasons.PICKED: picked,
        reasons.ALONE: objects.views & (objects.views.sum() == 1),
        reasons.UNMATCHED: ~objects.views | (partners == 0),
        reasons.BLURRED: kinds[:, Kind.UNSEEN_VIEW] > kinds[:, Kind.VIEW],
        reasons.SMOOTH: np.full(len(kinds), objects.featureless[objects.views].mean() > 1 / 2),
    }
    return np.select(list(doubts.values()), list(doubts), reasons.MATCHES)


def _faults(evidence: ClassEvidence, objects: Objects, kinds: np.ndarray) -> np.ndarray:
    """Return the name of each class's commonest kind of junk."""
    junk = kinds.copy()
    junk[:, PARTICLES] = -1
    commonest = junk.argmax(axis=1)
    smooth, other = reasons.FEATURELESS, reasons.WEAK
    if evidence.filaments:
        smooth, other = reasons.EDGE, reasons.NO_FILAMENT
    faults = {
        reasons.NO_SIGNAL: ~evidence.has_signal,
        reasons.SHAPELESS: commonest >= Kind.AGGREGATE,
        reasons.FRAGMENT: commonest == Kind.BROKEN,
        smooth: objects.featureless,
    }
    return np.select(list(faults.values()), list(faults), other)


def _molecules(evidence: ClassEvidence, groups: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Return each class's group if that is a molecule, or else that of the main molecule."""
    members = views & evidence.has_signal & (groups == np.arange(groups.max() + 1)[:, None])
    sizes = members @ evidence.sizes
    sharp_views = (members & (evidence.mean_log_ratios >= PICKING_GAIN)).sum(axis=1)
    is_more_than_a_blur = (sharp_views > 0) | (members.sum(axis=1) > 1)
    is_common = is_more_than_a_blur & (sizes > LEAST_MINORITY * sizes.max())
    spread_is_known = evidence.has_signal.sum() >= FEWEST_FOR_A_SPREAD
    is_molecule = (is_common & spread_is_known) | (sharp_views >= FEWEST_VIEWS)
    return np.where(views & is_molecule[groups], groups, sizes.argmax())


def _largest_first(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Renumber labels from 1, by the sum of their sizes."""
    labels = np.unique(labels, return_inverse=True)[1]
    return 1 + np.argsort(np.argsort(-np.bincount(labels, sizes), kind="stable"))[labels]
