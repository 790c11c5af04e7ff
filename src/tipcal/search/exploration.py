"""Looking beyond a local optimum, by a multi-start search within a budget of model steps.

When the search for an extreme threshold has converged, *scouts* start from scattered parameters.
Each is moved until it meets the holds, and then climbs by the same linear programme as the search.
The scout whose next step promises most goes first. One stops when it promises no more than the best
model so far, or is about to arrive at a better one. If any has beaten the search, that goes on from
there.

Steps are in e-foldings. A model's *merit* is the search's objective, signed so that more is better.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure, SolverFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import StepBounds
from tipcal.records.points import Point, StoredEquilibrium
from tipcal.records.progress import Exploration, Progress, Status
from tipcal.search.context import Context
from tipcal.search.goal import THRESHOLD_TOLERANCE
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Constraints, LinearGain, Slopes, solve_programme
from tipcal.search.restoration_problem import RestorationProblem
from tipcal.search.restore import restore_from_afar
from tipcal.search.trust_region import MAX_RADIUS, TrustRegion
from tipcal.simulation.random import seed_sequence

_BUDGET_IN_SEARCHES, _MIN_BUDGET_IN_ITERATIONS = 2, 16
"""By default, exploring may take this many times the model steps of the search before it, and at
least those of so many iterations. A range then costs about four times as much as without."""
_MAX_DEFAULT_WORK = 1e7
"""The default budget is at most this many model steps times state variables, which take seconds if
the model is compiled and minutes if not."""
_SAME_PLACE = 0.1
"""Two models are alike if no parameter differs by more than this share of its range. With a smaller
share more scouts climb to a known optimum, and with a larger one a nearby optimum is missed."""
_FRACTIONS = 1, 0.8, 0.5
"""These fractions of the way to distant parameters are tried in turn, as the model may tip on the
way. Each costs a run to equilibrium, and a much shorter one would find nothing new."""


def exploration_budget(context: Context, progress: Progress) -> int:
    """Return the model steps that a search may still spend on exploring, which it does once."""
    study = context.study
    seeks_extreme = study.tunes_threshold and study.settings.target is None
    is_at_rest = study.model.state and not context.method.measures_threshold
    if not (seeks_extreme and is_at_rest) or progress.exploration is not None:
        return 0
    if (given := study.settings.update.exploration_steps) is not None:
        return given
    # Each trial would fit the records again, which takes far longer than its model steps.
    if study.fitted or Holds.of(study, progress).holds_with_records:
        return 0
    most = _MAX_DEFAULT_WORK / len(study.model.state)
    factor = max(_BUDGET_IN_SEARCHES, _MIN_BUDGET_IN_ITERATIONS / context.number)
    return int(min(factor * progress.model_steps, most)) if progress.model_steps < most else 0


@dataclass(frozen=True)
class _Scout:
    """A model that meets the holds, with its linear programme."""

    point: Point
    merit: float
    gain: LinearGain
    constraints: Constraints
    region: TrustRegion
    step: Array
    """The step that the programme finds best within the `region`."""

    @property
    def promise(self) -> float:
        """The merit that is predicted after the step."""
        return self.merit + self.gain.of_step(self.step)


class Explorer:
    """Tries distant parameters for a search that has converged, and keeps the best model."""

    def __init__(self, context: Context, problem: RestorationProblem) -> None:
        self._context, self._problem = context, problem
        self._goal = context.policy.goal
        self._origin = self._best = context.progress.point
        self._measured = [self._origin]
        lower, upper = problem.space.step_bounds(self._origin.equilibrium.values)
        self._box = StepBounds(
            np.nan_to_num(lower, neginf=-MAX_RADIUS), np.nan_to_num(upper, posinf=MAX_RADIUS)
        )
        """The steps from the search's optimum within which scouts start."""
        self._widths = np.maximum(self._box.upper - self._box.lower, THRESHOLD_TOLERANCE)

    @property
    def better_equilibrium(self) -> Equilibrium | None:
        """The best model that was tried, if it beats the search."""
        return None if self._best is self._origin else self._best.equilibrium

    def try_towards(self, values: Array) -> Point | None:
        """Return a model at or towards these parameter values that meets the holds, or None."""
        step = self._problem.space.step_between(self._origin.equilibrium.values, values)
        for fraction in _FRACTIONS:
            with suppress(ModelFailure):
                return self._try_step(self._origin, fraction * step)
        return None

    def explore(self, budget: int) -> Exploration:
        """Send out scouts until `budget` model steps are spent, and return how far they looked."""
        simulator = self._context.simulator
        first_step, first_model = simulator.steps, len(self._measured)
        scouts: list[_Scout] = []
        scattered = self._scattered_values()
        starts = 0
        while simulator.steps - first_step < budget and not self._is_goal_reached():
            scouts = sorted(filter(self._is_promising, scouts), key=lambda scout: scout.promise)
            with suppress(ModelFailure, SolverFailure):  # A scout without slopes is given up.
                if scouts:
                    scouts.append(self._climbed(scouts.pop()))
                elif point := self.try_towards(next(scattered)):
                    starts += 1
                    region = TrustRegion(radii=self._widths / 2, last_step=0 * self._widths)
                    scouts.append(self._scout_at(point, region))
        return Exploration(
            starts=starts,
            models=len(self._measured) - first_model,
            steps=simulator.steps - first_step,
            found_better=self._best is not self._origin,
        )

    def _scattered_values(self) -> Iterator[Array]:
        """Yield parameter values that fill the bounds ever more evenly."""
        from scipy.stats import qmc  # This takes half a second to import.

        seed = seed_sequence(self._context.study.settings.seed, "scouts", self._context.start)
        generator = np.random.default_rng(seed)
        sequence = qmc.Halton(len(self._widths), rng=generator)
        while True:
            step = self._box.lower + sequence.random()[0] * self._widths
            yield self._problem.space.moved(self._origin.equilibrium.values, step)

    def _merit(self, point: Point) -> float:
        return self._goal.sign * self._goal.value(point)

    def _is_goal_reached(self) -> bool:
        progress = self._context.progress.replace(best=self._best)
        return self._goal.stop_if_reached(progress, can_refine=False).status is not Status.RUNNING

    def _try_step(self, start: Point, step: Array) -> Point:
        """Return the model after a step, with the holds restored, or raise `ModelFailure`."""
        context, problem = self._context, self._problem
        equilibrium = jump(problem, start.equilibrium, step)
        point = start.replace(
            stored_equilibrium=StoredEquilibrium.of(equilibrium),
            tipping=context.study.question.measure(context.simulator, equilibrium),
        )
        self._measured.append(point)
        if self._merit(point) > self._merit(self._best) + THRESHOLD_TOLERANCE:
            self._best = point
        return point

    def _scout_at(self, point: Point, region: TrustRegion) -> _Scout:
        """Return a scout with the slopes at `point`, or raise `ModelFailure`."""
        context, problem = self._context, self._problem
        progress = context.progress.replace(best=point)
        question = context.study.question
        modes, _ = question.slopes(context.simulator, progress, problem.space, problem.settle)
        gain = Slopes.of_modes(modes).linear_gain(self._goal.sign)
        constraints = problem.constraints_at(point.equilibrium)
        return self._planned(
            _Scout(point, self._merit(point), gain, constraints, region, 0 * region.radii)
        )

    def _planned(self, scout: _Scout) -> _Scout:
        """Return the scout with the best step in its trust region."""
        bounds = self._problem.space.step_bounds(scout.point.equilibrium.values)
        costs = THRESHOLD_TOLERANCE / self._widths
        step = solve_programme(
            scout.gain, costs, bounds.within(scout.region.radii), scout.constraints
        )
        return replace(scout, step=step)

    def _climbed(self, scout: _Scout) -> _Scout:
        """Return the scout after its step or, if that gains nothing, with a shorter one."""
        with suppress(ModelFailure):
            point = self._try_step(scout.point, scout.step)
            gain_ratio = (self._merit(point) - scout.merit) / scout.gain.of_step(scout.step)
            if gain_ratio > 0:
                return self._scout_at(point, scout.region.after_step(scout.step, gain_ratio))
        return self._planned(replace(scout, region=scout.region.after_step(scout.step, -math.inf)))

    def _is_promising(self, scout: _Scout) -> bool:
        """Return whether a scout's next step may beat the best model, at a place that is new."""
        if scout.promise <= self._merit(self._best) + THRESHOLD_TOLERANCE:
            return False
        if scout.point is self._best:  # The search itself will go on from there.
            return False
        space = self._problem.space
        destination = space.position(scout.point.equilibrium.values) + scout.step
        better = [other for other in self._measured if self._merit(other) > scout.merit]
        gaps = [space.position(other.equilibrium.values) - destination for other in better]
        return all(np.abs(gap / self._widths).max() > _SAME_PLACE for gap in gaps)


def jump(problem: RestorationProblem, start: Equilibrium, step: Array) -> Equilibrium:
    """Return the equilibrium after a step too long for the known slopes, with the holds restored.

    `ModelFailure` is raised if the model fails or tips, or if the holds cannot be restored.
    """
    equilibrium = problem.settle(start, problem.space.moved(start.values, step))
    problem.require_same_basin(start, equilibrium)
    return restore_from_afar(problem, equilibrium)
