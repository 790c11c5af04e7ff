"""The ensemble method, which measures a model by its collapses, and needs only forward runs.

Under chaos, runs that share their noise soon part, and a recovery time is too uncertain to search
on. But a collapse stands far above any noise. So this method takes long strides in the parameters,
and measures the threshold itself.

A *member* is one set of parameter values. It takes a control run for its means, and a few forced
runs that bisect for its *distance* to the collapse (`tipping/forced.py`). Each iteration has one
central member, and one for each free parameter with that parameter offset (`offsets.py`). If the
runs are nearly exact, the slopes are their differences. Otherwise they are fitted to all the
members so far (`statistics/gaussian_process.py`), and the search's last steps have only a central
member (`policy.py`).
"""

import math
from typing import ClassVar

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.methods.ensemble.members import (
    NEEDS_GOAL,
    central_member,
    climate_of,
    control_runs_of,
    first_member,
    offset_member,
    remeasured_member,
)
from tipcal.methods.ensemble.offsets import member_offsets, offset_size, takes_strides
from tipcal.methods.ensemble.policy import PolicyUnderNoise
from tipcal.methods.ensemble.records import CentralMember, EnsembleFit, MemberOffsets, OffsetMembers
from tipcal.methods.protocol import Method, job_name_for_each_parameter
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.records.forced import Members
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.proposals import Move
from tipcal.records.runs import RunRecord
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.policy import SearchPolicy
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.gaussian_process import Covariates, gradient_at_origin
from tipcal.study.experiment import parse_hold_key
from tipcal.study.questions import FORCED_KEYS
from tipcal.study.study import Study
from tipcal.tipping.runs.climate import control_run
from tipcal.tipping.runs.control import MIN_AVERAGING_STEPS

_ADD_COLLAPSE = (
    "say what counts as tipped and what drives it, as in `collapse: {q: {below: 0}}` and "
    "`threshold: {parameter: H, limit: 1}`"
)
ENSEMBLE_ADVICE = (
    "A model that does not come to rest can be measured by `method: ensemble`, if you "
    f"{_ADD_COLLAPSE}"
)

_ERROR_COST = 0.05
"""A step discounts each slope by twice this many of its standard errors. With more, weak parameters
would stay where they are although together they matter. With less, steps would follow the noise."""


class Ensemble(Method):
    """Measures means by control runs, and the threshold by forced runs."""

    first_stage_to_redo_by_key: ClassVar = dict.fromkeys(
        ("collapse", "threshold", *FORCED_KEYS, "hold", "target", "observations"), "fixed_run"
    )
    measures_threshold = True

    def restoring_offset(self, point: Point) -> float:
        return offset_size(point) / 2

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        return PolicyUnderNoise(study, progress)

    def start(self, study: Study, simulator: Simulator) -> Equilibrium:
        """Return the state after a first short run. The first fixed run spins the model up."""
        simulator.verify(noisy=False, may_be_chaotic=True)
        simulator.start_run()
        steps = max(study.settings.equilibration.steps, MIN_AVERAGING_STEPS)
        state, outputs = simulator.advance(study.state, study.values, steps)
        return Equilibrium(study.values, state, outputs)

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        """Return the mean state at the parameter `values`, from a control run."""
        control = control_run(control_runs_of(context), climate_of(context), start.state, values)
        return control.mean_state

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        """Do nothing, because a control run that collapses has raised `LeftBasin` already."""

    def variability(self, context: Context, equilibrium: Equilibrium) -> tuple[Array, None]:
        """Return the starting model's standard deviations. This method holds only means."""
        return context.progress.point.std, None

    def run_fixed(self, context: Context) -> CentralMember:
        """Return the central member. The first one also finds how long the runs must be."""
        proposal = context.last_proposal
        if proposal is None:
            point = first_member(context)
        elif proposal.move is Move.REMEASURE:
            point = remeasured_member(context)
        else:
            point = central_member(context)
        method = "ensemble" if self.reason else ""
        return CentralMember(
            steps=0, point=point, tipping=point.tipping, method=method, method_reason=self.reason
        )

    def choose_variations(self, context: Context, space: ParameterSpace) -> MemberOffsets:
        """Return each parameter's offset, and the members so far, with the central one added."""
        members = _as_member(context.study, context.progress.point)
        if (last := context.last_proposal) is not None:
            assert last.members is not None
            is_new = last.move is not Move.REMEASURE
            members = Members.joined([last.members, members]) if is_new else last.members
        offset = member_offsets(context, space)
        return MemberOffsets(steps=0, scale=space.scale, offset=offset, members=members)

    def run_varied(self, context: Context) -> RunRecord:
        """Return this job's offset member."""
        return offset_member(context, context.part)

    def fit(self, context: Context) -> EnsembleFit:
        """Return the slopes at the central member."""
        space = context.space
        centre = context.progress.point.equilibrium.values
        new: OffsetMembers = context.records["varied_run"]
        worked = np.flatnonzero(new.offset).tolist()
        offset_members = Members(
            parameters=np.reshape(
                [space.with_offset(centre, i, new.offset[i]) for i in worked], (-1, len(centre))
            ),
            mean=new.mean[worked],
            mean_error=new.mean_error[worked],
            log_distance=new.log_distance[worked],
            log_distance_error=new.log_distance_error[worked],
        )
        members = Members.joined([context.records["noise"].members, offset_members])
        if takes_strides(context.progress.point):
            slope, error, mean_slopes = _fitted_slopes(context, members)
        else:
            slope, error, mean_slopes = _local_slopes(context, new)
        not_measured = np.full(len(slope), np.nan)
        return EnsembleFit(
            eigenvalue_sensitivity=not_measured,
            eigenvalue_sensitivity_error=not_measured,
            slope=slope,
            slope_error=error,
            mean_slope=mean_slopes,
            members=members,
        )

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        fit: EnsembleFit = context.records["second_order_fit"]
        hold_slopes = policy.holds.slopes(fit.mean_slope, fit.mean_slope)
        return Slopes(fit.slope, hold_slopes, errors=_ERROR_COST * fit.slope_error)

    def parts(self, stage: str, study: Study) -> list[str]:
        return job_name_for_each_parameter(study) if stage == "varied_run" else []

    def validate_study(self, study: Study) -> None:
        if not study.settings.collapse:
            raise study.error("collapse", f"the ensemble method needs this key: {_ADD_COLLAPSE}.")
        if study.settings.iterations and not study.tunes_threshold:
            raise study.error("goal", f"{NEEDS_GOAL}.")
        if study.settings.sweep is not None:
            raise study.error("sweep", "the ensemble method makes none. Give it as a `scenario`.")
        if obstacle := unsupported_setting(study):
            raise study.error(*obstacle)


def unsupported_setting(study: Study) -> tuple[str, str] | None:
    """Return a key that the ensemble method cannot serve and the reason, or None if it has none."""
    if study.observations:
        advice = "Give the mean as `hold: {q: {value: ..., tolerance: ...}}`."
        return "observations", f"the ensemble method does not compare with records. {advice}"
    for key in study.holds:
        if parse_hold_key(key)[1]:
            return f"hold.{key}", "the ensemble method holds only means."
    if study.settings.members > 1:
        return "members", "the ensemble method has a member for each parameter, and takes no more."
    return None


def _fitted_slopes(context: Context, members: Members) -> tuple[Array, Array, Array]:
    """Return the slopes of log(distance), their errors and the means' slopes, from all members."""
    centre = context.progress.point.equilibrium.values
    steps = np.array([context.space.step_between(centre, values) for values in members.parameters])
    mean_slopes = np.array(
        [
            gradient_at_origin(steps, means, errors)[0]
            for means, errors in zip(members.mean.T, members.mean_error.T, strict=True)
        ]
    )
    # A step keeps the means fixed, so it gains the small difference of large slopes. Only a fit
    # that treats the distance and the means alike gets that difference right.
    errors = _distance_errors(context, members)
    covariates = Covariates(members.mean, mean_slopes)
    return *gradient_at_origin(steps, members.log_distance, errors, covariates), mean_slopes


def _local_slopes(context: Context, offset: OffsetMembers) -> tuple[Array, Array, Array]:
    """Return the same by finite differences, from this iteration's members alone."""
    central = _as_member(context.study, context.progress.point)
    changes = (
        offset.log_distance - central.log_distance,
        np.hypot(offset.log_distance_error, central.log_distance_error) * np.sign(offset.offset),
        (offset.mean - central.mean).T,
    )
    slope, error, mean_slopes = (divide_or_zero(change, offset.offset) for change in changes)
    return slope, error, mean_slopes


def _distance_errors(context: Context, members: Members) -> Array:
    """Return the errors with which the members' distances enter the fit.

    The distance can jump, as where a scenario ceases to bring the collapse. A member on the other
    side of that from the central one shows the direction of a slope, but hardly its size.
    """
    central = context.progress.point.tipping
    assert central is not None
    is_across = context.study.forced_question.is_across_jump(central, members.log_distance)
    differences = members.log_distance - math.log(central.distance)
    return np.hypot(members.log_distance_error, is_across * differences / 2)


def _as_member(study: Study, point: Point) -> Members:
    """Return an accepted point as one member. Without a threshold, its distance is NaN."""
    assert point.climate is not None
    tipping = point.tipping
    return Members(
        parameters=point.equilibrium.values[None],
        mean=point.equilibrium.outputs[None, study.columns],
        mean_error=point.climate.mean_error[None, study.columns],
        log_distance=np.log([tipping.distance if tipping else math.nan]),
        log_distance_error=np.array([tipping.error if tipping else math.nan]),
    )
