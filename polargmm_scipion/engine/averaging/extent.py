"""How far out in frequency the averages are summed. Beyond their signal it would be wasted work."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ..models.base import Fit, take
from ..operators.fourier import FourierDisc, power
from ..preparation.whitening import Preparation
from .averages import Averages, class_average, output_canvas, smoothed
from .half_sets import HalfSets, sum_half_sets
from .last_pass import LastPass

TRIAL_CLASSES, TRIAL_MEMBERS = 2, 300  # that are averaged beforehand, to see how far signal goes
WORTHWHILE = 0.8  # of the box; binning to a larger one would save less than that trial costs
#: Times the frequency of the best resolution: what is summed, for the filter to fade out in, and
#: the least that is accepted without a second reading.
MARGIN, LEAST_MARGIN = 1.2, 1.05
_CERTAIN = 1e6  # an evidence that leaves the FRC as it is


def expected_rings(prepare: Preparation, fit: Fit) -> int:
    """Return the rings that the averages are likely to need."""
    least, whole = fit.sample.disc.rings, prepare.disc
    most = max(_written_rings(prepare, fit), least)
    if whole.binned(least).box > WORTHWHILE * whole.binned(most).box:
        return most
    return int(np.clip(np.ceil(MARGIN * _trial(prepare.binned(most), fit)), least, most))


def extend_sharp_classes(last_pass: LastPass, fit: Fit, summed: np.ndarray) -> None:
    """Sum a class again, twice as far out, while it has signal near the edge of its sums.

    Only its own members among the `summed` particles are read, so a wrong forecast costs little.
    """
    prepare, labels = last_pass.prepare, np.where(summed, last_pass.matches.labels, -1)

    def is_cut_short(label: int) -> bool:
        sums = last_pass.half_sets(label)
        return LEAST_MARGIN * sums.disc.side / _average(sums, prepare).resolution > sums.disc.rings

    classes = np.unique(labels[summed]).tolist()
    while classes and prepare.disc.rings < _written_rings(prepare, fit):
        classes = list(compress(classes, list(fit.pool.map(is_cut_short, classes))))
        prepare = prepare.binned(2 * prepare.disc.rings)
        for label in classes:
            last_pass.sum_again(label, labels == label, prepare)


def _average(sums: HalfSets, prepare: Preparation) -> Averages:
    return class_average(*sums, prepare.diameter, prepare.filaments, _CERTAIN)


def _written_rings(prepare: Preparation, fit: Fit) -> int:
    return output_canvas(prepare.read.disc, fit.settings.average_pixel_size).rings


def _trial(prepare: Preparation, fit: Fit) -> float:
    """Return the ring that the sharpest classes will resolve, from some of their members."""
    sample, (spectra, sizes), reach = fit.sample, fit.class_spectra(), 0.0
    detail = power(spectra[:, spectra.shape[1] // 2 :]).sum(axis=1) * sizes
    labels = sample.gather(np.where(sample.usable & sample.counted, fit.matches.labels, -1))
    for label in np.argsort(-detail, kind="stable")[:TRIAL_CLASSES]:
        members = np.flatnonzero(labels == label)
        mine, _, count = sample.locate(members[:TRIAL_MEMBERS])
        if count:
            poses, halves = take(fit.matches, mine), sample.folds[mine] % 2
            frc = _average(sum_half_sets(prepare, sample.rows[mine], poses, halves), prepare).frc
            growth = len(members) / count * len(prepare.particles) / np.count_nonzero(labels >= 0)
            reach = max(reach, _extrapolated(prepare.disc, frc, prepare.diameter, growth))
    return reach


def _extrapolated(disc: FourierDisc, frc: np.ndarray, diameter: float, growth: float) -> float:
    """Return the ring where signal equals noise in an average of `growth` times as many images.

    The log of their ratio falls with the frequency's square (Rosenthal and Henderson, 2003).
    """
    curve = np.r_[1, smoothed(frc, disc, diameter)]
    at_four, at_one = (np.flatnonzero(curve >= ratio / (ratio + 2))[-1] for ratio in (4, 1))
    return float(np.sqrt(at_one**2 + (at_one**2 - at_four**2) * np.log(growth) / np.log(4)))
