"""The outputs that a noisy run records in order to measure stability, which are called signals.

The signals begin with the tracked observables. The model's state follows, if it is not too large.
For a program, whose state is hidden, its other outputs follow instead.

A run is kept as *moments*: sums over time of products of 1, the signals, the noise's normal
numbers, and the signals' change in a step. `statistics/stability.py` regresses the change on the
rest, and so finds λ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium
from tipcal.observations.autocovariance import autocovariance_of_state
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Point
from tipcal.simulation.random import Stream, search_noise
from tipcal.simulation.runs import FixedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.means import correct_to_snapshots
from tipcal.statistics.stability import Stability, TermLayout, estimate_stability
from tipcal.study.experiment import Experiment

JACKKNIFE_BLOCKS = 16
"""A run's moments are kept in this many consecutive blocks. A jackknife's error is then itself good
to about a fifth. More blocks would be shorter, and so less independent of each other."""
MAX_SIGNALS = 128
"""A state with more variables than this is not recorded, and nor is noise with more sources. The
cost of the moments grows with the square of their number, but without them runs must be longer."""
MAX_EXACT_RESIDUAL = 0.02
"""A fit to the whole state counts as exact if its residual is below this fraction of the change
that it explains. A larger value would trust short runs of a nonlinear response, and a smaller one
would ask for long runs where a short one is enough."""


@dataclass(frozen=True)
class Signals:
    """The outputs that a run records, and how they are laid out in its moments."""

    columns: Array
    """The index of each signal among the model's outputs."""
    layout: TermLayout
    are_means: bool
    """Whether the model writes means over each step, and not snapshots."""

    @staticmethod
    def of(study: Experiment[Any]) -> "Signals":
        """Return the signals of this study's model."""
        model = study.model
        n_outputs = len(model.outputs)
        # A Python model's outputs end with its state. A program declares no state.
        first_extra = n_outputs - len(model.state) if model.state else 0
        extra_columns = range(first_extra, n_outputs)
        columns = study.columns.tolist()
        state_indices = None
        if len(extra_columns) <= MAX_SIGNALS:
            columns += [column for column in extra_columns if column not in columns]
            if model.state:
                state_indices = np.array([columns.index(column) for column in extra_columns])
        layout = TermLayout(
            n_tuned=len(study.observables),
            n_tracked=len(study.tracked),
            n_signals=len(columns),
            n_normals=model.supplied_noise_sources
            if model.supplied_noise_sources <= MAX_SIGNALS
            else 0,
            state_indices=state_indices,
        )
        return Signals(np.array(columns), layout, are_means=model.sampling == "mean")

    @property
    def include_state(self) -> bool:
        """Whether the model's whole state is among the signals."""
        return self.layout.state_indices is not None

    def start_run(
        self, simulator: Simulator, equilibrium: Equilibrium, stream: Stream, window: float = 0
    ) -> FixedRun:
        """Return a run from the equilibrium, with the noise of `stream`, that has no steps yet.

        The run is *fixed* in that its parameters stay constant. Besides the moments, it keeps the
        tracked observables' series for the first `window` steps.
        """
        return FixedRun(
            simulator,
            equilibrium,
            self.columns,
            stream,
            window,
            self.layout.n_normals,
            n_series_kept=self.layout.n_tracked,
        )

    def estimate(self, blocks: Array, equilibrium: Equilibrium) -> Stability:
        """Return the stability that a run's moments, as (block, term, term), show."""
        stability = estimate_stability(blocks, self.layout, equilibrium.outputs[self.columns])
        return correct_to_snapshots(stability) if self.are_means else stability

    def fit_is_exact(self, stability: Stability) -> bool:
        """Return whether the linear fit behind an estimate describes all of the dynamics."""
        return self.include_state and stability.relative_residual < MAX_EXACT_RESIDUAL

    def moments_of_observables(self, moments: Array) -> Array:
        """Return the moments of 1, the tracked observables and their change, from those of all."""
        tracked = np.arange(self.layout.n_tracked)
        first_change = moments.shape[-1] - self.layout.n_signals
        terms = np.concatenate([[0], 1 + tracked, first_change + tracked])
        return moments[..., terms[:, None], terms]


def autocovariance_from_run(study: Experiment[Any], stability: Stability) -> Autocovariance | None:
    """Return the fitted autocovariance of those observables for which there are observed series.

    It is None if the study has no observations.
    """
    stds = stability.stds[0]
    return autocovariance_of_state(study.observed_indices, stds, *stability.state_space)


def noise_of(point: Point, seed: int, member: int) -> Stream:
    """Return the noise that drove one `member` of the runs by which a point was measured.

    A point is a set of parameter values, with its equilibrium and its measured stability. A run's
    noise may have been weakened, by its `noise_factors`, so that the model would not tip.
    """
    return search_noise(seed, member).scaled(point.noise_factors[member])
