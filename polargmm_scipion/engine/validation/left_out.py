"""Particles that no map or class average has seen, on which those are compared."""

from __future__ import annotations

import numpy as np

from ..estep.plan import References
from ..estep.posteriors import Posteriors
from ..estep.priors import USUAL_SHIFT_LIMIT, broad_priors
from ..estep.search import Search, e_step
from ..models.maps.class_averages import ClassAverages
from ..models.maps.projections import Projections
from ..models.maps.records import Classified
from ..models.maps.refinement import RefinedMap
from ..operators.kernels.likelihood import NEAR
from ..operators.symmetry import point_group
from ..preparation.sample import Sample

#: With no more directions than the band needs, a map gained up to 3% by how its axes fell on them.
TEST_FINENESS = 2


class LeftOut:
    """Gives each one's gain: its log-likelihood, less that under the classes' round average."""

    def __init__(
        self, particles: Sample, training: Sample, cycles: float, classified: Classified
    ) -> None:
        """The classes are made of the `training` sample, as are the maps, with these `cycles`."""
        self._particles = particles
        self._band = Projections(training, cycles, point_group("C1"), TEST_FINENESS)
        classes = ClassAverages(self._band, training, classified)
        self._round = self._evidence(classes.round_reference())
        #: What a map must compete with. The classes need not be views of any one shape.
        self.class_gains = self._evidence(classes.references()) - self._round

    def gains(self, model: RefinedMap) -> np.ndarray:
        """Project the map in all the band's directions, whatever its symmetry.

        The search is not exact, and fewer directions would not have the same errors.
        """
        band = self._band
        images = band.expand(band.slices(model.maps.joined()))
        proportions = model.estimate.proportions(band)
        return self._evidence(band.references(images, proportions)) - self._round

    def _evidence(self, references: References) -> np.ndarray:
        """Each origin was fitted to a class, so a narrow prior on shifts would favour those."""
        particles = self._particles
        priors = broad_priors(USUAL_SHIFT_LIMIT * particles.diameter)
        search = Search(np.arange(len(particles)), references, priors, reach=NEAR)
        found = Posteriors.blank(len(particles))
        e_step(particles, [search], found, particles.pool)
        return particles.gather(found.evidence)[particles.gather(particles.usable)].astype(float)
