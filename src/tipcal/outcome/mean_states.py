"""The final check of a model that is known by its time means: a control run with fresh weather.

A search stops at parameters whose measured means happened to meet their holds. So the means are
measured again before they are reported.
"""

from collections.abc import Iterator

import numpy as np

from tipcal.notices import Code, Notice
from tipcal.records.forced import MeanStates
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.versions import CALIBRATED
from tipcal.search.holds import Holds
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study
from tipcal.tipping.runs.climate import control_run, for_last_steps
from tipcal.tipping.runs.control import ControlRuns


def measure_mean_states(
    study: Study, simulator: Simulator, before: Point, after: Point
) -> MeanStates:
    """Return both models' means. The starting model's come from its own long first control run."""
    climate = before.climate
    assert climate is not None
    tracked = slice(len(study.tracked))
    means = [before.equilibrium.outputs[study.columns]] * 2
    errors = [climate.start_error[study.columns]] * 2
    stds = [before.std] * 2
    end = after.equilibrium
    if (end.values != before.equilibrium.values).any():
        controls = ControlRuns(study.control_plan, simulator, "check")
        precise = for_last_steps(study.control_plan, climate)
        statistics = control_run(
            controls, precise, end.state, end.values, is_spun_up=True
        ).statistics
        means[CALIBRATED] = statistics.mean[tracked]
        errors[CALIBRATED] = np.hypot(statistics.error, statistics.drift)[tracked]
        stds[CALIBRATED] = statistics.std[tracked]
    return MeanStates(mean=np.array(means), mean_error=np.array(errors), std=np.array(stds))


def mean_state_cautions(study: Study, progress: Progress, states: MeanStates) -> Iterator[Notice]:
    """Yield a warning if the fresh control run finds a held mean outside its tolerance."""
    holds = Holds.of(study, progress)
    if misses := holds.describe_misses(
        holds.residual(states.mean[CALIBRATED, holds.tracked_indices])
    ):
        yield Code.HOLD_NOT_MET.notice(f"In a fresh control run, not every hold is met: {misses}.")
