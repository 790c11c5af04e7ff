"""The final forced runs of one model, which the search has not seen.

A search favours parameters at which chance looked like a gain, so each result is measured again.
Where internal variability decides the outcome, each run starts from another state of the unforced
model, so that all have their own weather.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tipcal.arrays import Array
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.random import seed_sequence
from tipcal.tipping.question import Subject
from tipcal.tipping.runs.climate import relative_variability
from tipcal.tipping.runs.critical_scale import (
    COSTLY_TOLERANCE,
    CriticalScale,
    RunMaker,
    by_bisection,
    by_probit,
    is_left_to_chance,
)
from tipcal.tipping.runs.forced import ForcedRun, ForcedRuns
from tipcal.tipping.runs.probit import Guess
from tipcal.tipping.runs.problem import ForcedProblem

_EXACT_TOLERANCE = 1e-5
"""The relative width of the final bracket, for a Python model that comes to rest."""
FRESH_RUNS = 12
"""The number of runs where chance decides. A median of so many has an error of about a third of
the scatter between runs, and a distribution-free 95 % interval needs at least six."""
STORED_SAMPLES = 1000


class FinalRuns(ForcedRuns):
    """The forced runs of one subject, with what is known of its variability."""

    def __init__(self, subject: Subject, problem: ForcedProblem) -> None:
        assert subject.controls is not None
        self.subject = subject
        self.controls = subject.controls
        start, self.climate = subject.unforced
        excursions = self.climate.excursion if self.climate else None
        super().__init__(subject.simulator, problem, start, excursions, self.controls.new_stream)
        self.variability = relative_variability(self, self.climate) if self.climate else 0.0
        self.by_chance = is_left_to_chance(self.variability, COSTLY_TOLERANCE / 2)

    def generator(self, purpose: str) -> np.random.Generator:
        """Return random numbers that depend only on the study's seed and on their purpose."""
        return np.random.default_rng(seed_sequence(self.controls.plan.seed, purpose))

    def other_states(self) -> Iterator[Array]:
        """Yield unforced states that differ from the search's, and from each other."""
        if self.climate is not None:
            yield from self.controls.later_states(self.start, self.climate.horizon // 2)
        assert isinstance(self.simulator, PythonSimulator)
        generator, noise = self.generator("forced"), self.simulator.noise
        while True:  # A disturbance of the size of one step's noise breaks any symmetry.
            normals = generator.standard_normal(noise.shape[-1])
            yield self.start.state + 1e-3 * (
                noise @ normals if noise.ndim == 2 else noise * normals
            )

    def maker(self) -> RunMaker:
        """Return a maker of runs, which have their own weather if chance decides."""
        return RunMaker(self, self.other_states() if self.by_chance else None)

    def critical_scale(self, run: RunMaker, guess: Guess | None) -> CriticalScale:
        """Return the critical scale. A `guess` saves runs, but is trusted only loosely."""
        if self.climate is None:
            return run.find(by_bisection(_EXACT_TOLERANCE), None)
        if not self.by_chance:
            return run.find(by_bisection(COSTLY_TOLERANCE), guess and replace(guess, error=0.015))
        runs = FRESH_RUNS if guess else FRESH_RUNS + 5  # The first few only find the region.
        search = by_probit(self.variability, COSTLY_TOLERANCE / 2, runs)
        return run.find(search, guess and replace(guess, error=0.1))

    @property
    def sampled_steps(self) -> Array:
        """The indices of the steps that are stored for figures."""
        return np.unique(np.linspace(0, self.problem.steps - 1, STORED_SAMPLES).round().astype(int))

    def dated(self, steps: Array) -> Array:
        """Return times since the start, which are in steps, as the user counts them."""
        return self.problem.start_time + self.simulator.model.dt * steps

    def thinned(self, run: ForcedRun) -> tuple[Array, Array]:
        """Return the times of those steps, and the run's outputs then; NaN after its end."""
        steps = self.sampled_steps
        series = np.full((len(run.series), self.problem.steps), math.nan)
        series[:, : run.series.shape[1]] = run.series
        return self.dated(self.time_at(steps)), series[:, steps]
