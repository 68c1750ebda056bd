"""The first map of a reconstruction: from the 2D classes to a refined map and its verdict."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..em import run_em
from ..estep.plan import FINE_SCREEN_CYCLES
from ..models.maps.class_averages import ClassAverages, centring_shifts
from ..models.maps.motion import Motion
from ..models.maps.placing import superposition
from ..models.maps.projections import Projections
from ..models.maps.records import Classified, Matched, ReferenceMap
from ..models.maps.reference import CentredReference, in_other_hand
from ..models.maps.refinement import RefinedMap, Refinement
from ..operators.symmetry import point_group
from ..preparation.map_sampler import MOST_LEFT_OUT, MapSampler
from ..run import Run
from ..shapes import OUTLINE_CYCLES
from ..validation import verdict
from ..validation.coverage import COARSE_RADIUS, sampling_factor
from ..validation.left_out import LeftOut
from .candidates import CANDIDATE_PARTICLES, CandidateMaker
from .search import MapSearch

FIRST_REFINEMENT = Refinement(particles=6000, cycles=FINE_SCREEN_CYCLES, iterations=2)


class FirstMap:
    """Made without some of the particles, which test it. Call `search.run`, and then `refine`."""

    model: RefinedMap
    explained: float  # its gain on those particles, over the classes'

    def __init__(
        self,
        run: Run,
        sampler: MapSampler,
        classified: Classified,
        symmetry: str,
        reference: ReferenceMap | None,
        seed: int,
    ) -> None:
        """It moves the run's particles, so that the mass of each class is in the middle."""
        self._run = run
        self._sampler = sampler
        self._classified = classified
        self._asked_symmetry = symmetry
        self._seed = seed
        starters = classified.starters
        outlines = sampler.sample(starters, FIRST_REFINEMENT.particles, OUTLINE_CYCLES)
        run.prepare.move_origins(centring_shifts(outlines, classified))

        is_left_out = sampler.left_out(starters)
        self._is_training = starters & ~is_left_out
        self._test = sampler.sample(is_left_out, MOST_LEFT_OUT, FIRST_REFINEMENT.cycles)
        sample = sampler.sample(self._is_training, CANDIDATE_PARTICLES, FIRST_REFINEMENT.cycles)
        maker = CandidateMaker(sample, self._test, classified, seed, run.checkpointer)
        self._reference = None if reference is None else CentredReference(reference, maker.cube)
        self.search = MapSearch(maker, symmetry, self._reference, seed)

    def refine(self, report: Callable[[float], None]) -> None:
        particles, cycles, iterations = FIRST_REFINEMENT
        best = self.search.best
        group = point_group(best.symmetry)
        sample = self._sampler.sample(self._is_training, particles, cycles)
        band = Projections(sample, cycles, group, fineness=len(group))
        self.model = RefinedMap(band, best.estimate, iterations, centred=False)
        run_em(self.model, [self._seed], self._run.checkpointer, f"first{best.symmetry}", report)

        left_out = LeftOut(self._test, sample, cycles, self._classified)
        self._class_gains = left_out.class_gains
        self.explained = verdict.explained(left_out.gains(self.model), self._class_gains)

    def matched_classes(self) -> Matched:
        """Return all 2D classes beside their projections. The particles must not have moved."""
        band = self.model.band
        is_member = self._classified.labels >= 0
        members = self._sampler.sample(is_member, FIRST_REFINEMENT.particles, band.cycles)
        return ClassAverages(band, members, self._classified).matched(self.model.references()[0])

    def judge(self, has_states: bool) -> verdict.MapVerdict:
        best = self.search.best
        outcomes = [
            verdict.classes_show_views(self._class_gains),
            verdict.map_explains_particles(self.explained, self._class_gains),
        ]
        if best.symmetry != "C1":
            plain = self.search.best_with("C1")
            outcomes.append(
                verdict.symmetry_holds(best.symmetry, best.gains, plain.gains, has_states)
            )
        outcomes += [
            verdict.directions_suffice(self._sampling_factor()),
            verdict.map_is_confirmed(self.search.confirmation),
        ]
        return verdict.verdict(outcomes, self._asked_symmetry)

    def frame(self, flip_hand: bool) -> tuple[Motion, bool]:
        """Return the way to the results' frame, and whether that is the symmetry's setting."""
        group = self.model.band.group
        motion = Motion()
        on_axes = True
        if self._reference is not None:
            cube = self._reference.cube
            volume = cube.regridded(self.model.maps.joined(), self.model.maps.cube)
            rng = np.random.default_rng([self._seed, 3])
            placing = superposition(cube, self._reference.volume, volume, rng)
            motion, on_axes = self._reference.motion(placing, group)
        return in_other_hand(motion, group) if flip_hand else motion, on_axes

    def _sampling_factor(self) -> float:
        model = self.model
        labels = model.sample.gather(model.found.labels)[model.sample.gather(model.sample.usable)]
        return sampling_factor(model.band.directions[labels], model.band.group, 0, COARSE_RADIUS)
