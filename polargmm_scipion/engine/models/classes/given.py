"""The user's references as 2D classes that stay as they are."""

from __future__ import annotations

import numpy as np

from ...columns import TINY, State
from ...estep.plan import FINE_SCREEN_CYCLES
from ...inputs import Model, Settings
from ...operators.fourier import power
from ...operators.kernels.likelihood import LOWEST_GAIN
from ...preparation.sample import Sample
from ...schedule import FixedSchedule
from . import filaments
from .bands import finest_band
from .folds import EVERY_FOLD, FoldSums
from .marginal import MarginalClasses, Means

ALIGNING_ITERATIONS = 3  # in which the scale of true references settles to a few percent


class GivenClasses(MarginalClasses):
    """Learns only the references' scale, and the spread of the shifts."""

    start: Model

    def __init__(
        self, sample: Sample, settings: Settings, max_shift: float, classes: int, start: Model
    ) -> None:
        super().__init__(sample, settings, max_shift, classes, start)
        self.schedule = FixedSchedule(ALIGNING_ITERATIONS)
        self._scale = 1.0
        usual = max(finest_band(sample, settings), sample.diameter / FINE_SCREEN_CYCLES)
        self._set_band(settings.band_limit or usual)
        self._means = self._means_of(self.start)
        self.sums = FoldSums.of_nothing(len(start.averages), self.basis)

    def means(self, folds: np.ndarray | slice = EVERY_FOLD) -> Means:
        return self._means._replace(images=self._means.images * np.float32(self._scale))

    def end_iteration(self) -> None:
        """Scale the references to the particles that were aligned to them, by least squares."""
        super().end_iteration()
        references = self.means().images
        averages, precision = self.sums.means(self.basis)
        product = (precision * (averages * references.conj()).real).sum()
        factor = product / ((precision * power(references)).sum() + TINY)
        # Without a limit, references that match nothing would fade to zero.
        factor = np.clip(factor, LOWEST_GAIN, 1 / LOWEST_GAIN)
        # Those averages are already divided by each particle's own gain.
        self._scale *= float(factor * np.median(self._all_found().gains))

    def state(self) -> State:
        return {**super().state(), "start_gain": np.array(self._scale)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._scale = float(state["start_gain"])
        self._means = self._means_of(self.start)

    def _usable_psi_priors(self) -> np.ndarray | None:
        """The priors lay segments flat, which is of no use unless the references lie so too."""
        if self.sample.psi_priors is not None and filaments.lie_flat(self.sample, self.start):
            return self.sample.psi_priors
        return None
