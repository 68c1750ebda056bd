"""What the selection knows of the classes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..operators.fourier import FourierDisc

HANDFUL = 10  # particles; the average of fewer is too noisy to hold other classes against
# Particles that earn fewer nats than this cannot be told from noise one by one, so a class without
# signal may be made of them. TRPV1's earn 4 to 8, and those of the other real sets 13 or more.
FAINT = 10.0


@dataclass(frozen=True)
class ClassEvidence:
    """Finished classes, with white particles. Duplicate picks count nowhere in it."""

    disc: FourierDisc
    halves: np.ndarray  # (classes, 2, len(disc)) each half set's average; CTF-corrected, unfiltered
    weights: np.ndarray  # (classes, 2, rings) 1 / the variance of their noise
    labels: np.ndarray  # (particles,)
    log_ratios: np.ndarray  # (particles,) log-likelihood against pure noise
    diameter: float  # Å
    filaments: bool = False  # the classes are segments that lie horizontal

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=len(self.halves))

    @cached_property
    def mean_log_ratios(self) -> np.ndarray:
        return self._totals(self.log_ratios) / np.maximum(self.sizes, 1)

    @cached_property
    def has_signal(self) -> np.ndarray:
        """Tell for each class whether its members fit it clearly better than they fit pure noise.

        Half sets that were aligned to one average agree even on noise, so the FRC cannot say this.
        The likelihood can: it was earned without the particle itself, and noise cannot expect any.
        """
        sizes, means = self.sizes, self.mean_log_ratios
        # The 4 keeps a few members that happen to be alike from claiming no error.
        squares = self._totals(np.square(self.log_ratios - means[self.labels])) + 4
        error = np.sqrt(squares / np.maximum(sizes * (sizes - 1), 1))
        return (sizes >= 2) & (means - 2 * error > 1)

    @cached_property
    def vouches(self) -> np.ndarray:
        """Tell for each class whether it is good enough to speak for others."""
        return self.has_signal & (self.sizes >= HANDFUL)

    @cached_property
    def say(self) -> np.ndarray:
        """Each class's weight in a vote. Neither many faint picks nor a little gold prevail."""
        return np.sqrt(self.sizes * self.mean_log_ratios.clip(0))

    def is_faint(self, classes: np.ndarray) -> bool:
        """Tell whether a typical member of these classes is hardly likelier than pure noise."""
        say = self.say[classes]
        return bool(say @ self.mean_log_ratios[classes] < FAINT * say.sum())

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values, len(self.halves))
