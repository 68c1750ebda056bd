"""From classified particles to maps: start, refine, find the states, test, score, and finish."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np

from ..ab_initio.first_map import FIRST_REFINEMENT, FirstMap
from ..ab_initio.search import usual_candidates
from ..averaging.final_maps import FinalMaps, StateMembers, final_maps
from ..em import run_em
from ..inputs import Particles, Settings
from ..models.maps.projections import Projections
from ..models.maps.records import (
    AUTO,
    MOST_STATES,
    Classified,
    Poses,
    Reconstruction,
    ReferenceMap,
    States,
    check_map_options,
)
from ..models.maps.reference import in_other_hand
from ..models.maps.refinement import MapEstimate, RefinedMap, Refinement
from ..monitor import PIXEL_COST, Monitor, part_of
from ..operators.symmetry import directions_of
from ..preparation.map_sampler import MapSampler
from ..results import Classification
from ..run import open_run
from ..runtime import Runtime
from ..selection.forecast import best_cut
from ..selection.map_scores import MAP_TRAINING_PICKS, MapScorer, sort_states
from ..validation.coverage import coverage

#: Of each state, on the particles that the first map has selected.
LAST_REFINEMENT = Refinement(particles=20_000, cycles=20.0, iterations=2)
#: Microseconds that a particle takes in an iteration, and that a candidate for the first map takes.
#: Like PIXEL_COST, they only steer the estimate of the time remaining.
MATCHING_COST = 250
CANDIDATE_COST = 1.7e6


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
    """Make a 3D map of each state. `symmetry` and `states` may be "auto".

    Without a `reference`, the frame and the hand are arbitrary.
    """
    classified = Classified.of(classes) if isinstance(classes, Classification) else classes
    classified.check(particles, seed)
    if reference is not None:
        reference.check(classified.diameter)
    symmetry, states = check_map_options(symmetry, states)
    fewest_states = 1 if states == AUTO else int(states)
    most_states = MOST_STATES if states == AUTO else int(states)
    good = classified.good & (classified.labels >= 0)
    if classified.origins is not None:
        particles = replace(particles, origins=classified.origins)
    settings = Settings(
        diameter=classified.diameter,
        duplicate_distance=classified.duplicate_distance,
        filaments=False,
    )

    with open_run(particles, settings, runtime) as run:
        monitor = run.monitor
        monitor.expect(**_costs(particles, int(good.sum()), symmetry))
        sampler = MapSampler(run.prepare, run.duplicates.copies, seed, run.runtime)

        with monitor.stage("prepare"):
            first = FirstMap(run, sampler, classified, symmetry, reference, seed)
            search = first.search

        with monitor.stage("start") as report:
            search.run(lambda made, expected: _report_search(monitor, report, made, expected))

        def refine_and_find_states() -> MapScorer:
            with monitor.stage("refine") as report:
                first.refine(report)
            with monitor.stage("states") as report:
                scorer = MapScorer(run.prepare, first.model, classified.starters, sampler.halves)
                scorer.learn(fewest_states, max(most_states, 2), report)  # a second shows a blend
            return scorer

        scorer = refine_and_find_states()
        if search.supposes_states and not scorer.found.is_mixture:
            search.return_to_favourite()
            scorer = refine_and_find_states()

        with monitor.stage("score") as report:
            verdict = first.judge(scorer.found.is_mixture)
            matched = first.matched_classes()
            matches, scores, chances, rejection = scorer.score_all(run.checkpointer, report)
            duplicate = run.duplicates_among(matches, rejection)
            # A map that may be wrong has no say in which particles are good, or in how many states.
            chosen = scores >= best_cut(scores[~duplicate]) if verdict.reliable else good
            selected = chosen & ~duplicate & (rejection == 0)
            wanted = most_states if verdict.reliable else fewest_states
            sorting = sort_states(chances, selected, wanted)
            run.prepare.move_origins(matches.shifts)

        with monitor.stage("finish") as report:
            members = []
            for label, (start, group) in enumerate(scorer.first_estimates(sorting.states)):
                is_own = selected & (sorting.labels == label)
                last = _last_model(sampler, is_own, _last_cycles(first.model), start, group)
                own_report = part_of(report, label, len(sorting.states))
                run_em(last, [seed], run.checkpointer, f"last{label}", own_report)
                members.append(StateMembers.of(last, np.flatnonzero(is_own), sampler.halves))

        with monitor.stage("maps") as report:
            group = first.model.band.group
            motion, on_axes = first.frame()
            if flip_hand:
                motion = in_other_hand(motion, group)
            final = final_maps(
                run.prepare, members, sampler.halves, run.checkpointer, report, motion
            )

    angles = motion.angles(scorer.band.euler_angles(matches))
    shifts = motion.shifts(angles)
    angles[selected] = final.angles[selected]
    shifts[selected] = final.shifts[selected]
    unmoved_directions = directions_of(angles[selected]) @ motion.matrix
    name = search.best.symmetry
    symmetries = [name if len(each.group) > 1 else "C1" for each in members]
    doubts = run.doubts + sorting.doubts(fewest_states)
    if verdict.reliable:
        doubts += search.doubts() + scorer.found.doubts()
    return Reconstruction(
        **final.maps[0]._asdict(),
        voxel_size=particles.pixel_size,
        band_limit=run.diameter / last.band.cycles,
        diameter=run.diameter,
        symmetry=name,
        **verdict._asdict(),
        explained=first.explained,
        agreement=search.confirmation.agreement,
        **coverage(unmoved_directions, group)._asdict(),
        particles=Poses(
            angles=angles,
            origins=run.prepare.in_pixels(shifts),
            halves=sampler.halves,
            scores=scores,
            selected=selected,
            duplicate=duplicate,
            rejection=rejection,
            states=sorting.labels,
            state_probabilities=sorting.probabilities,
        ),
        classes=matched,
        repairs=np.array(run.prepare.repairs, str),
        doubts=np.array(doubts, str),
        symmetries=search.ranking(),
        symmetry_was_chosen=symmetry == AUTO,
        likely_symmetry=search.likely_symmetry,
        states=_states(final, symmetries, scorer.found.are_supported),
        blend=sorting.blend if verdict.reliable and states == 1 else 0.0,
        has_reference=reference is not None,
        flipped=flip_hand,
        on_axes=on_axes,
        dark=run.prepare.polarity < 0,
        centre=motion.translation,
    )


def _last_cycles(first: RefinedMap) -> float:
    """The band is finer if the first map's halves still agree near the edge of their own."""
    reach = first.sample.diameter / first.maps.resolution(threshold=0.5)
    return LAST_REFINEMENT.cycles if reach >= FIRST_REFINEMENT.cycles - 2 else first.band.cycles


def _last_model(
    sampler: MapSampler, members: np.ndarray, cycles: float, start: MapEstimate, group: np.ndarray
) -> RefinedMap:
    sample = sampler.sample(members, LAST_REFINEMENT.particles, cycles)
    band = Projections(sample, cycles, group, fineness=len(group))
    priors = start.priors._replace(shift_mean=0j)  # the origins have taken it up
    return RefinedMap(band, start._replace(priors=priors), LAST_REFINEMENT.iterations, centred=True)


def _states(final: FinalMaps, symmetries: list[str], supported: bool) -> States | None:
    if len(final.maps) == 1:
        return None
    return States(
        volumes=np.array([each.volume for each in final.maps]),
        half_maps=np.array([each.half_maps for each in final.maps]),
        fsc=np.array([each.fsc for each in final.maps]),
        resolution=np.array([each.resolution for each in final.maps]),
        symmetries=np.array(symmetries),
        supported=supported,
    )


def _report_search(
    monitor: Monitor, report: Callable[[float], None], made: int, expected: int
) -> None:
    monitor.expect(start=expected * CANDIDATE_COST)
    report(made / expected)


def _costs(particles: Particles, good: int, symmetry: str) -> dict[str, float]:
    """Return each stage's rough cost in microseconds."""
    reading = PIXEL_COST * particles.box**2
    first = min(good, FIRST_REFINEMENT.particles)
    training = min(len(particles), MAP_TRAINING_PICKS)
    last = min(good, LAST_REFINEMENT.particles)
    return {
        "prepare": 2 * first * reading,
        "start": usual_candidates(symmetry) * CANDIDATE_COST,
        "refine": first * (2 * reading + 2 * MATCHING_COST),
        "states": training * (reading + 3 * MATCHING_COST),
        "score": len(particles) * 2 * reading + (len(particles) - training) * 2 * MATCHING_COST,
        "finish": last * (reading + 3 * MATCHING_COST),
        "maps": 4 * good * reading + (good - last) * MATCHING_COST,
    }
