"""From classified particles to maps: start, refine, find the states, test, score, and finish."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Callable

import numpy as np

from ..ab_initio.first_map import FIRST_REFINEMENT, FirstMap
from ..ab_initio.search import usual_candidates
from ..averaging.final_maps import FinalMaps, MapState, final_maps
from ..em import run_em
from ..inputs import Particles, Settings
from ..models.maps.motion import Motion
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
from ..models.maps.refinement import RefinedMap, Refinement
from ..monitor import PIXEL_COST, Monitor, part_of
from ..operators.symmetry import directions_of
from ..preparation.map_sampler import CACHED_PICKS, RANDOM_PICKS, MapSampler
from ..results import Classification
from ..run import Run, open_run
from ..runtime import Runtime
from ..selection.map_scores import MapScorer
from ..selection.map_selection import MapSelection, Sorting
from ..validation.coverage import coverage

#: Of each state, on the cached particles that the first map has selected.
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

        with monitor.stage("prepare"):
            sampler = _sampler(run, classified, seed)
            first = FirstMap(run, sampler, classified, symmetry, reference, seed)
            search = first.search

        with monitor.stage("start") as report:
            search.run(partial(_report_search, monitor, report))

        scorer = _refine_and_find_states(run, sampler, first, fewest_states, most_states)

        with monitor.stage("score") as report:
            verdict = first.judge(scorer.found.is_mixture)
            matched = first.matched_classes()
            scorer.score_cached(report)
            if verdict.reliable:
                selection = MapSelection(scorer, sampler, run.duplicates, most_states)
            else:  # it has no say in which particles are good, or in how many states
                selection = MapSelection(scorer, sampler, run.duplicates, fewest_states, good)

        with monitor.stage("finish") as report:
            last = _refine_states(run, sampler, first.model, scorer, selection, seed, report)
            posed = [MapState.of(model, selection.candidates(), sampler.halves) for model in last]
            sampler.release()

        with monitor.stage("maps") as report:
            motion, on_axes = first.frame(flip_hand)
            final = final_maps(
                run.prepare, posed, selection, sampler.halves, run.checkpointer, report, motion
            )

    sorting = selection.last_sorting()
    poses = _poses(run, sampler, scorer, selection, sorting, final, motion)
    unmoved_directions = directions_of(poses.angles[poses.selected]) @ motion.matrix
    name = search.best.symmetry
    doubts = run.doubts + sorting.doubts(fewest_states)
    if verdict.reliable:
        doubts += search.doubts() + scorer.found.doubts()
    return Reconstruction(
        **final.maps[sorting.states[0]]._asdict(),
        voxel_size=particles.pixel_size,
        band_limit=run.diameter / last[0].band.cycles,
        diameter=run.diameter,
        symmetry=name,
        **verdict._asdict(),
        explained=first.explained,
        agreement=search.confirmation.agreement,
        **coverage(unmoved_directions, first.model.band.group)._asdict(),
        particles=poses,
        classes=matched,
        repairs=np.array(run.prepare.repairs, str),
        doubts=np.array(doubts, str),
        symmetries=search.ranking(),
        symmetry_was_chosen=symmetry == AUTO,
        likely_symmetry=search.likely_symmetry,
        states=_states(final, last, sorting.states, name, scorer.found.are_supported),
        blend=sorting.blend if verdict.reliable and states == 1 else 0.0,
        has_reference=reference is not None,
        flipped=flip_hand,
        on_axes=on_axes,
        dark=run.prepare.polarity < 0,
        centre=motion.translation,
    )


def _sampler(run: Run, classified: Classified, seed: int) -> MapSampler:
    return MapSampler(
        prepare=run.prepare,
        copies=run.duplicates.copies,
        good=classified.starters,
        cycles=LAST_REFINEMENT.cycles,
        seed=seed,
        runtime=run.runtime,
    )


def _refine_and_find_states(
    run: Run, sampler: MapSampler, first: FirstMap, fewest_states: int, most_states: int
) -> MapScorer:
    """Do it again under the favourite group, if a larger one supposed states that are not there."""

    def attempt() -> MapScorer:
        with run.monitor.stage("refine") as report:
            first.refine(report)
        with run.monitor.stage("states") as report:
            scorer = MapScorer(run.prepare, sampler, first.model)
            scorer.learn(fewest_states, max(most_states, 2), report)  # a second shows a blend
        return scorer

    scorer = attempt()
    if first.search.supposes_states and not scorer.shows_symmetric_core:
        first.search.return_to_favourite()
        scorer = attempt()
    return scorer


def _refine_states(
    run: Run,
    sampler: MapSampler,
    first: RefinedMap,
    scorer: MapScorer,
    selection: MapSelection,
    seed: int,
    report: Callable[[float], None],
) -> list[RefinedMap]:
    """Refine each state on its cached particles, so that it can pose all the others."""
    sorting = selection.first_sorting
    cycles = _last_cycles(first)
    models = []
    for label, (start, group) in enumerate(scorer.first_estimates(sorting.states)):
        is_own = selection.selected & (sorting.labels == label)
        sample = sampler.sample(is_own, LAST_REFINEMENT.particles, cycles)
        band = Projections(sample, cycles, group, fineness=len(group))
        priors = start.priors._replace(shift_mean=0j)  # the origins have taken it up
        start = start._replace(priors=priors)
        model = RefinedMap(band, start, LAST_REFINEMENT.iterations, centred=True)
        own_report = part_of(report, label, len(sorting.states))
        run_em(model, [seed], run.checkpointer, f"last{label}", own_report)
        models.append(model)
    return models


def _last_cycles(first: RefinedMap) -> float:
    """The band is finer if the first map's halves still agree near the edge of their own."""
    reach = first.sample.diameter / first.maps.resolution(threshold=0.5)
    return LAST_REFINEMENT.cycles if reach >= FIRST_REFINEMENT.cycles - 2 else first.band.cycles


def _poses(
    run: Run,
    sampler: MapSampler,
    scorer: MapScorer,
    selection: MapSelection,
    sorting: Sorting,
    final: FinalMaps,
    motion: Motion,
) -> Poses:
    """A pick that is in no map has its pose on the first one."""
    selected = selection.selected
    angles = motion.angles(scorer.euler_angles())
    shifts = scorer.matches.shifts + motion.shifts(angles)
    angles[selected] = final.angles[selected]
    shifts[selected] = final.shifts[selected]
    return Poses(
        angles=angles,
        origins=run.prepare.in_pixels(shifts),
        halves=sampler.halves,
        scores=scorer.scores,
        selected=selected,
        duplicate=selection.duplicate,
        rejection=scorer.rejection,
        states=sorting.labels,
        state_probabilities=sorting.probabilities,
    )


def _states(
    final: FinalMaps, last: list[RefinedMap], order: np.ndarray, symmetry: str, supported: bool
) -> States | None:
    if len(order) == 1:
        return None
    maps = [final.maps[label] for label in order]
    groups = [last[label].band.group for label in order]
    return States(
        volumes=np.array([each.volume for each in maps]),
        half_maps=np.array([each.half_maps for each in maps]),
        fsc=np.array([each.fsc for each in maps]),
        resolution=np.array([each.resolution for each in maps]),
        symmetries=np.array([symmetry if len(group) > 1 else "C1" for group in groups]),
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
    training = min(len(particles), RANDOM_PICKS)
    cached = min(len(particles), CACHED_PICKS)
    others = len(particles) - cached
    last = min(good, LAST_REFINEMENT.particles)
    return {
        "prepare": 2 * cached * reading,
        "start": usual_candidates(symmetry) * CANDIDATE_COST,
        "refine": first * 2 * MATCHING_COST,
        "states": training * 3 * MATCHING_COST,
        "score": (cached - training) * 2 * MATCHING_COST,
        "finish": last * 3 * MATCHING_COST,
        "maps": (4 * good + others) * reading + (2 * others + good - last) * MATCHING_COST,
    }
