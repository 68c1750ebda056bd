"""From classified particles to a map: start, refine, test, give every pick a pose, and finish."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..ab_initio import first_map
from ..averaging.final_maps import StateMembers, final_maps
from ..em import run_em
from ..estep.plan import FINE_SCREEN_CYCLES
from ..inputs import Particles, Settings
from ..models.maps.projections import Projections
from ..models.maps.records import Classified, Poses, Reconstruction, ReferenceMap
from ..models.maps.refinement import RefinedMap
from ..monitor import PIXEL_COST
from ..operators.symmetry import directions_of, point_group
from ..preparation.sample import Sample
from ..results import Classification
from ..run import Run, open_run
from ..runtime import Runtime
from ..selection.forecast import best_cut
from ..selection.map_scores import score_picks
from ..shapes import OUTLINE_CYCLES
from ..validation.baseline import Baseline, centring_shifts, left_out_evidence
from ..validation.coverage import COARSE_RADIUS, coverage, sampling_factor
from ..validation.verdict import verdict


class Refinement(NamedTuple):
    """Limits on time, which keep a map to about a minute."""

    particles: int
    cycles: float  # across the diameter
    iterations: int


#: The first map is tested, and scores the picks. The last is made from those that it selects.
FIRST_REFINEMENT = Refinement(particles=6000, cycles=FINE_SCREEN_CYCLES, iterations=3)
LAST_REFINEMENT = Refinement(particles=20_000, cycles=20.0, iterations=2)
#: Microseconds that a particle takes in a refinement, and that all the starts take. Like
#: PIXEL_COST, they only steer the estimate of the time remaining.
MATCHING_COST = 1000
STARTS_COST = 4e6


def reconstruct(
    particles: Particles,
    classes: Classification | Classified,
    *,
    symmetry: str = "C1",
    seed: int = 0,
    runtime: Runtime | None = None,
    states: int | str = 1,
    reference: ReferenceMap | None = None,
    flip_hand: bool = False,
) -> Reconstruction:
    """Make a 3D map from classified particles, with no reference. Its hand is arbitrary."""
    classified = Classified.of(classes) if isinstance(classes, Classification) else classes
    classified.check(particles, seed)
    group = point_group(symmetry)
    good = classified.good & (classified.labels >= 0)
    starters = classified.starters
    if classified.origins is not None:
        particles = replace(particles, origins=classified.origins)
    settings = Settings(
        diameter=classified.diameter,
        duplicate_distance=classified.duplicate_distance,
        filaments=False,
    )

    with open_run(particles, settings, runtime) as run:
        monitor = run.monitor
        monitor.expect(**_costs(particles, int(starters.sum())))
        sampler = _Sampler(run, seed)

        with monitor.stage("prepare"):
            outlines = sampler.sample(starters, FIRST_REFINEMENT.particles, OUTLINE_CYCLES)
            run.prepare.move_origins(centring_shifts(outlines, classified))
            sample = sampler.sample(starters, FIRST_REFINEMENT.particles, FIRST_REFINEMENT.cycles)

        with monitor.stage("start") as report:
            start, agreement = first_map(sample, classified, group, seed, run.checkpointer, report)

        with monitor.stage("refine"):
            band = Projections(sample, FIRST_REFINEMENT.cycles, group, fine=True)
            first = RefinedMap(band, start, FIRST_REFINEMENT.iterations, centred=False)
            run_em(first, [seed], run.checkpointer, "refine")
            references = first.references()
            baseline = Baseline(band, classified)
            evidence = left_out_evidence(sample, references, first.found.shifts)
            explained = baseline.explained(evidence)

        with monitor.stage("score") as report:
            matches, scores, rejection = score_picks(
                run.prepare, first, references, starters, sampler.halves, run.checkpointer, report
            )
            angles = band.euler_angles(matches)
            directions = directions_of(angles[starters & (rejection == 0)])
            scf = sampling_factor(directions, group, radius=COARSE_RADIUS)
            reliable, reason = verdict(baseline.significance, explained, scf, agreement)
            duplicate = run.duplicates_among(matches, rejection)
            # A map that may be wrong has no say in which particles are good.
            chosen = scores >= best_cut(scores[~duplicate]) if reliable else good
            selected = chosen & ~duplicate & (rejection == 0)
            run.prepare.move_origins(matches.shifts)

        with monitor.stage("finish"):
            last = _last_model(sampler, first, selected)
            run_em(last, [seed], run.checkpointer, "finish")

        with monitor.stage("maps") as report:
            rows = np.flatnonzero(selected)
            members = StateMembers.of(last, rows, sampler.halves)
            final = final_maps(run.prepare, [members], sampler.halves, run.checkpointer, report)
            angles[rows] = final.angles[rows]

    band_limit = run.diameter / last.band.cycles
    return Reconstruction(
        **final.maps[0]._asdict(),
        voxel_size=particles.pixel_size,
        band_limit=band_limit,
        diameter=run.diameter,
        symmetry=symmetry.upper(),
        reliable=reliable,
        reason=reason,
        explained=explained,
        agreement=agreement,
        **coverage(directions_of(angles[selected]), group)._asdict(),
        particles=Poses(
            angles=angles,
            origins=run.prepare.in_pixels(final.shifts),
            halves=sampler.halves,
            scores=scores,
            selected=selected,
            duplicate=duplicate,
            rejection=rejection,
        ),
        classes=baseline.nearest_projections(references[0]),
        repairs=np.array(run.prepare.repairs, str),
        doubts=np.array(run.doubts, str),
        dark=run.prepare.polarity < 0,
    )


class _Sampler:
    """The particles in a random order, and in two half sets that hold for the whole job."""

    def __init__(self, run: Run, seed: int) -> None:
        self._run = run
        self._order = np.random.default_rng(seed).permutation(len(run.prepare.particles))
        #: (particles,) 0 or 1. Picks that might be one particle share a half set.
        self.halves = np.argsort(self._order)[run.duplicates.copies] % 2

    def sample(self, chosen: np.ndarray, size: int, cycles: float) -> Sample:
        """Return the first of the `chosen` particles, for a band of `cycles`."""
        rows = self._order[chosen[self._order]][:size]
        return Sample(self._run.prepare, rows, cycles, self._run.runtime, halves=self.halves)


def _last_model(sampler: _Sampler, first: RefinedMap, selected: np.ndarray) -> RefinedMap:
    """The band is finer if the first map's halves still agree near the edge of their own."""
    reach = first.sample.diameter / first.maps.resolution(threshold=0.5)
    cycles = LAST_REFINEMENT.cycles if reach >= FIRST_REFINEMENT.cycles - 2 else first.band.cycles
    sample = sampler.sample(selected, LAST_REFINEMENT.particles, cycles)
    band = Projections(sample, cycles, first.band.group, fine=True)
    priors = first.estimate.priors._replace(shift_mean=0j)  # the origins have taken it up
    start = first.estimate._replace(priors=priors)
    return RefinedMap(band, start, LAST_REFINEMENT.iterations, centred=True)


def _costs(particles: Particles, good: int) -> dict[str, float]:
    """Return each stage's rough cost in microseconds."""
    reading = PIXEL_COST * particles.box**2
    first = min(good, FIRST_REFINEMENT.particles)
    return {
        "prepare": 2 * first * reading,
        "start": STARTS_COST,
        "refine": first * MATCHING_COST,
        "score": len(particles) * (reading + MATCHING_COST / 2),
        "finish": min(good, LAST_REFINEMENT.particles) * (reading + MATCHING_COST),
        "maps": 3 * good * reading,
    }
