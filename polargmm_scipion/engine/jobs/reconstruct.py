"""From classified particles to maps: start, refine, find the states, test, score, and finish."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable, NamedTuple

import numpy as np

from ..ab_initio.candidates import CANDIDATE_PARTICLES, CandidateMaker
from ..ab_initio.search import MapSearch
from ..averaging.final_maps import FinalMaps, StateMembers, final_maps
from ..em import run_em
from ..estep.plan import FINE_SCREEN_CYCLES
from ..inputs import Particles, Settings
from ..models.maps.class_averages import ClassAverages, centring_shifts
from ..models.maps.motion import Motion
from ..models.maps.placing import superposition
from ..models.maps.projections import Projections
from ..models.maps.records import (
    AUTO,
    FEWEST_PARTICLES,
    MOST_STATES,
    Classified,
    Poses,
    Reconstruction,
    ReferenceMap,
    States,
    check_map_options,
)
from ..models.maps.reference import CentredReference, in_other_hand
from ..models.maps.refinement import RefinedMap
from ..monitor import PIXEL_COST
from ..operators.symmetry import directions_of, point_group
from ..preparation.half_sets import MOST_LEFT_OUT, HalfSets
from ..results import Classification
from ..run import Run, open_run
from ..runtime import Runtime
from ..selection.forecast import best_cut
from ..selection.map_scores import MAP_TRAINING_PICKS, MapScorer
from ..shapes import OUTLINE_CYCLES
from ..validation import verdict as tests
from ..validation.coverage import COARSE_RADIUS, coverage, sampling_factor
from ..validation.left_out import LeftOut


class Refinement(NamedTuple):
    """Limits on time, which keep a map to about a minute."""

    particles: int
    cycles: float  # across the diameter
    iterations: int


#: The first map is tested, and scores the picks. The last is made from those that it selects.
FIRST_REFINEMENT = Refinement(particles=6000, cycles=FINE_SCREEN_CYCLES, iterations=2)
LAST_REFINEMENT = Refinement(particles=20_000, cycles=20.0, iterations=2)
FEWEST_IN_STATE = FEWEST_PARTICLES // 4  # a state with fewer selected particles gets no map
#: Microseconds that a particle takes in an iteration, and that a candidate takes. Like PIXEL_COST,
#: they only steer the estimate of the time remaining.
MATCHING_COST = 300
CANDIDATE_COST = 2e6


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
    """Make a 3D map of each state. Without a `reference`, the frame and the hand are arbitrary.

    `symmetry` and `states` may be "auto".
    """
    classified = Classified.of(classes) if isinstance(classes, Classification) else classes
    classified.check(particles, seed)
    symmetry, states = check_map_options(symmetry, states)
    fewest_states, most_states = (1, MOST_STATES) if states == AUTO else (int(states),) * 2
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
        monitor.expect(**_costs(particles, int(starters.sum()), symmetry))
        sets = HalfSets(run.prepare, run.duplicates.copies, seed, run.runtime)
        is_left_out = sets.left_out(starters)
        training = starters & ~is_left_out

        with monitor.stage("prepare"):
            outlines = sets.sample(starters, FIRST_REFINEMENT.particles, OUTLINE_CYCLES)
            run.prepare.move_origins(centring_shifts(outlines, classified))
            test = sets.sample(is_left_out, MOST_LEFT_OUT, FIRST_REFINEMENT.cycles)
            few = sets.sample(training, CANDIDATE_PARTICLES, FIRST_REFINEMENT.cycles)
            maker = CandidateMaker(few, test, classified, seed, run.checkpointer)
            centred = None if reference is None else CentredReference(reference, maker.cube)

        with monitor.stage("start") as report:
            search = MapSearch(
                maker,
                symmetry,
                reference=None if centred is None else centred.volume,
                seed=seed,
                report=lambda made: report(made / _usual_candidates(symmetry)),
            )
            search.run()
            likely_symmetry = search.likely_symmetry()
            best = search.best
            group = point_group(best.symmetry)

        with monitor.stage("refine") as report:
            sample = sets.sample(training, FIRST_REFINEMENT.particles, FIRST_REFINEMENT.cycles)
            band = Projections(sample, FIRST_REFINEMENT.cycles, group, fineness=len(group))
            first = RefinedMap(band, best.estimate, FIRST_REFINEMENT.iterations, centred=False)
            _refine(first, run, seed, "first", report)
            left_out = LeftOut(test, sample, band.cycles, classified)
            explained = tests.explained(left_out.gains(first), left_out.class_gains)
            members = sets.sample(classified.labels >= 0, FIRST_REFINEMENT.particles, band.cycles)
            matched = ClassAverages(band, members, classified).matched(first.references()[0])

        with monitor.stage("states"):
            scorer = MapScorer(run.prepare, first, starters, sets.halves)
            scorer.learn(fewest_states, max(most_states, 2))  # a second state shows a blend
            verdict = _verdict(search, symmetry, first, left_out, explained, scorer.found.gain)

        with monitor.stage("score") as report:
            matches, scores, chances, rejection = scorer.score_all(run.checkpointer, report)
            duplicate = run.duplicates_among(matches, rejection)
            # A map that may be wrong has no say in which particles are good, or in their states.
            chosen = scores >= best_cut(scores[~duplicate]) if verdict.reliable else good
            selected = chosen & ~duplicate & (rejection == 0)
            sorting = _sorting(chances, selected, most_states if verdict.reliable else fewest_states)
            run.prepare.move_origins(matches.shifts)

        with monitor.stage("finish") as report:
            lasts = []
            for state, source in enumerate(sorting.sources):
                own = selected & (sorting.labels == state)
                last = _last_model(sets, first, scorer, source, own)
                _refine(last, run, seed, f"last{state}", report, state, len(sorting.sources))
                lasts.append(StateMembers.of(last, np.flatnonzero(own), sets.halves))

        with monitor.stage("maps") as report:
            motion, on_axes = Motion(), True
            if centred is not None:
                volume = maker.cube.regridded(first.maps.joined(), band.cube)
                rng = np.random.default_rng([seed, 3])
                placing = superposition(maker.cube, centred.volume, volume, rng)
                motion, on_axes = centred.motion(placing, group)
            if flip_hand:
                motion = in_other_hand(motion, group)
            final = final_maps(run.prepare, lasts, sets.halves, run.checkpointer, report, motion)

    unmoved = scorer.band.euler_angles(matches)
    angles = motion.angles(unmoved)
    shifts = motion.shifts(angles)
    angles[selected] = final.angles[selected]
    shifts[selected] = final.shifts[selected]
    directions = directions_of(angles[selected]) @ motion.matrix  # in the group's setting
    symmetries = [best.symmetry if len(each.group) > 1 else "C1" for each in lasts]
    return Reconstruction(
        **final.maps[0]._asdict(),
        voxel_size=particles.pixel_size,
        band_limit=run.diameter / last.band.cycles,
        diameter=run.diameter,
        symmetry=best.symmetry,
        **verdict._asdict(),
        explained=explained,
        agreement=max(search.confirmation),
        **coverage(directions, group)._asdict(),
        particles=Poses(
            angles=angles,
            origins=run.prepare.in_pixels(shifts),
            halves=sets.halves,
            scores=scores,
            selected=selected,
            duplicate=duplicate,
            rejection=rejection,
            states=sorting.labels,
            state_probabilities=sorting.probabilities,
        ),
        classes=matched,
        repairs=np.array(run.prepare.repairs, str),
        doubts=np.array(run.doubts, str),
        symmetries=search.ranking(),
        symmetry_was_chosen=symmetry == AUTO,
        likely_symmetry=likely_symmetry,
        states=_states(final, symmetries, scorer.found.supported),
        blend=sorting.blend if verdict.reliable and states == 1 else 0.0,
        has_reference=reference is not None,
        flipped=flip_hand,
        on_axes=on_axes,
        dark=run.prepare.polarity < 0,
        centre=motion.translation,
    )


def _refine(
    model: RefinedMap,
    run: Run,
    seed: int,
    section: str,
    report: Callable[[float], None],
    part: int = 0,
    parts: int = 1,
) -> None:
    def after_iteration() -> None:
        report((part + model.schedule.iteration / model.schedule.expected_iterations) / parts)

    run_em(model, [seed], run.checkpointer, section, after_iteration)


def _verdict(search, symmetry, first, left_out, explained, states_gain):
    best = search.best
    labels = first.sample.gather(first.found.labels)[first.sample.gather(first.sample.usable)]
    scf = sampling_factor(first.band.directions[labels], first.band.group, radius=COARSE_RADIUS)
    outcomes = [tests.classes_show_views(left_out.class_gains)]
    if best.symmetry != "C1":
        plain = search.best_with("C1")
        outcomes.append(tests.symmetry_holds(best.symmetry, best.gains + states_gain, plain.gains))
    outcomes += [
        tests.directions_suffice(scf),
        tests.map_explains_particles(explained),
        tests.map_is_confirmed(search.confirmation),
    ]
    import os
    if os.environ.get("DEBUG"):
        print("DBG", f"scf{scf:.2f} classes {left_out.class_gains.mean():.2f}", ' '.join(f"{'|'*(c.symmetry=='C1')}{c.symmetry}{'abcdefghijklmn'[c.start]}:{c.gain-best.gain:.2f}" for c in search._candidates))
    return tests.verdict(outcomes, symmetry)


class Sorting(NamedTuple):
    sources: list[int | None]
    labels: np.ndarray
    probabilities: np.ndarray
    blend: float


def _sorting(chances: np.ndarray, selected: np.ndarray, most: int) -> Sorting:
    sizes = np.bincount(chances[selected].argmax(axis=1), minlength=chances.shape[1])
    order = np.argsort(-sizes)
    kept = order[sizes[order] >= FEWEST_IN_STATE][:most]
    if len(kept) <= 1:
        blend = 1 - chances[selected].mean(axis=0).max()
        return Sorting([None], np.zeros(len(chances), np.int8), np.ones(len(chances), "f4"), float(blend))
    chances = chances[:, kept] / chances[:, kept].sum(axis=1, keepdims=True)
    return Sorting(list(kept), chances.argmax(axis=1).astype(np.int8), chances.max(axis=1), 0.0)


def _last_model(
    sets: HalfSets, first: RefinedMap, scorer: MapScorer, state: int | None, members: np.ndarray
) -> RefinedMap:
    """The band is finer if the first map's halves still agree near the edge of their own."""
    reach = first.sample.diameter / first.maps.resolution(threshold=0.5)
    cycles = LAST_REFINEMENT.cycles if reach >= FIRST_REFINEMENT.cycles - 2 else first.band.cycles
    sample = sets.sample(members, LAST_REFINEMENT.particles, cycles)
    group = first.band.group
    priors = first.estimate.priors._replace(shift_mean=0j)  # the origins have taken it up
    start = first.estimate._replace(priors=priors)
    if state is not None:
        groups = scorer.found.groups
        own = scorer.found.states[state]
        difference = start.cube.regridded(groups.differences[own], scorer.imager.cube)
        start = start._replace(filtered=start.filtered + difference, unfiltered=start.unfiltered + difference)
        if not groups.are_symmetric(scorer.imager.views)[own]:
            group = group[:1]
    band = Projections(sample, cycles, group, fineness=len(group))
    return RefinedMap(band, start, LAST_REFINEMENT.iterations, centred=True)


def _states(final: FinalMaps, symmetries: list[str], supported: bool) -> States | None:
    if len(final.maps) == 1:
        return None
    volumes, half_maps, fsc, resolution, _ = map(np.array, zip(*final.maps))
    return States(volumes, half_maps, fsc, resolution, np.array(symmetries), supported)


def _usual_candidates(symmetry: str) -> int:
    return {AUTO: 8, "C1": 3}.get(symmetry, 4)


def _costs(particles: Particles, good: int, symmetry: str) -> dict[str, float]:
    """Return each stage's rough cost in microseconds."""
    reading = PIXEL_COST * particles.box**2
    first = min(good, FIRST_REFINEMENT.particles)
    return {
        "prepare": 2 * first * reading,
        "start": _usual_candidates(symmetry) * CANDIDATE_COST,
        "refine": first * MATCHING_COST,
        "states": min(len(particles), MAP_TRAINING_PICKS) * 3 * MATCHING_COST,
        "score": len(particles) * (reading + MATCHING_COST / 2),
        "finish": min(good, LAST_REFINEMENT.particles) * (reading + 3 * MATCHING_COST),
        "maps": 3 * good * reading,
    }
