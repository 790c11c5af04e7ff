"""The direct method: Newton's method, a Jacobian and a Lyapunov equation in place of noise."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.differences import MAX_STATE, Stencil
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.newton import Follower
from tipcal.dynamics.spectrum import describe
from tipcal.errors import ModelFailure, Untrusted
from tipcal.methods.direct.analysis import Analysis, covariance_of, fluctuations_at
from tipcal.methods.direct.confirm import confirm, steps_to_confirm
from tipcal.methods.direct.records import DirectFit, JacobianRun, Nudges, Shifts
from tipcal.methods.direct.slopes import choose_offsets, fit_slopes, shift_each
from tipcal.methods.direct.smoothness import find_kink
from tipcal.methods.protocol import TYPICAL_SLOWDOWN, Checked, Cost, Method, Preview
from tipcal.model.rest import Rest
from tipcal.records.iteration import Differencing, Place, Point, VarFit
from tipcal.records.observed import Covariance
from tipcal.search.context import Context
from tipcal.search.programme import Slopes
from tipcal.search.rules import Rules
from tipcal.search.space import Space
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import Degenerate

_BLURRED = 1e-3  # of 1 − λ: with an error this large, slopes under 0.02 are noise
_MOST_LOST = 0.9  # of a mode's decay, in one step: the slopes are not good for more


class Direct(Method):
    keys: ClassVar = {"parameters": "fixed_run"}  # They say which way to look for kinks.

    def __init__(self, strict: bool = False) -> None:
        self.strict = strict
        """Whether a kink near the start is too much, or only worth a warning."""

    def settle(self, context: Context, start: Rest, values: Array) -> Rest:
        if _how(context).coarse:  # Near its equilibrium such a model does not move at all.
            return super().settle(context, start, values)
        return _follower(context).follow(start, values)

    def require_same_basin(self, context: Context, old: Point, new: Rest) -> None:
        if _how(context).coarse:
            super().require_same_basin(context, old, new)

    def variability(self, context: Context, rest: Rest) -> tuple[Array, Covariance | None]:
        simulator, stencil = _python(context.simulator), _follower(context).stencil
        conserved = _how(context).conserved
        linear = Linearisation.taken(simulator, rest.values, rest.state, stencil, conserved)
        try:
            own = fluctuations_at(context.study, simulator, rest, linear)
        except Degenerate:
            raise ModelFailure("the observables stopped varying independently") from None
        return own.stds, covariance_of(context.study, own)

    def slopes(self, context: Context, rules: Rules) -> Slopes:
        fit, rates = context.records["second_order_fit"], context.records["varied_run"].rates
        held = rules.holds.slopes(fit.mean_slope, fit.std_slope)
        spare = 1 - 2 * rules.least_rate(context.progress.point) / rates
        margins = fit.rate_slope, np.clip(spare, 0, _MOST_LOST)
        return Slopes(
            fit.slope, held, None, fit.mode_slope, fit.mode_lead, fit.slope_error, margins
        )

    def run_fixed(self, context: Context) -> JacobianRun:
        study, simulator, first = (
            context.study,
            _python(context.simulator),
            context.previous is None,
        )
        at = Analysis.of(
            study, simulator, context.equilibrium.rest, None if first else _how(context)
        )
        notice = self._doubt(study, simulator, at) if first else ""
        figures, stencil = at.figures(study, at.is_near_brink(study, simulator)), at.linear.stencil
        point = Point(
            place=Place.at(at.rest),
            eigenvalue=figures.eigenvalue,
            eigenvalue_error=figures.error,
            std=figures.stds,
            lengths=np.zeros(1),
            noise_factors=np.ones(1),
            member_eigenvalue=figures.eigenvalue,
            near_brink=figures.near_brink,
            covariance=figures.covariance,
            mode=describe(at.linear),
            differencing=at.linear.differencing,
        )
        return JacobianRun(
            steps=0,
            point=point,
            jacobian=at.linear.entries,
            jacobian_row=stencil.pattern.rows,
            jacobian_column=stencil.pattern.columns,
            change=at.fluctuations.change,
            blur=at.blur,
            notice=notice,
        )

    def measure(self, context: Context) -> tuple[Point, None]:
        return context.records["fixed_run"].point, None

    def calibrate(self, context: Context, space: Space) -> Nudges:
        return Nudges(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> Shifts:
        return shift_each(context, _python(context.simulator))

    def fit(self, context: Context) -> DirectFit:
        return fit_slopes(context)

    def check(self, study: Study, simulator: Simulator, point: Point) -> Checked:
        assert point.differencing is not None
        at = Analysis.of(study, _python(simulator), point.rest, point.differencing)
        paths, means = (
            confirm(study, _python(simulator), at),
            np.full((2, len(study.tracked)), np.nan),
        )
        return Checked(at.figures(study, point.near_brink), means, paths, 0.0)

    def preview(self, study: Study, simulator: Simulator, rest: Rest) -> Preview:
        python, before = _python(simulator), simulator.steps
        at = Analysis.of(study, python, rest, None)
        each = (simulator.steps - before) * (2 + len(study.free) / 2)
        search = self.typical_iterations(study) * each
        check = 2 * (1 + TYPICAL_SLOWDOWN * bool(search)) * steps_to_confirm(study, at)
        figures = at.figures(study, at.is_near_brink(study, python))
        whole = Cost(search + check * python.calls)
        return Preview(figures, whole, Cost(each), self._doubt(study, python, at))

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
        point = fits[-1].progress.best
        if point and not point.is_sampled and point.precision > _BLURRED and len(fits) > 1:
            yield "Rounding blurs the model's slopes, so the search may have stopped short."

    def vet(self, study: Study) -> None:
        if obstacle := unsuited(study):
            raise study.error(
                "method", f"the direct method will not do: {obstacle}. Use `method: auto`."
            )
        require_size(study)

    def _doubt(self, study: Study, simulator: PythonSimulator, at: Analysis) -> str:
        kink = find_kink(study, simulator, at)
        if kink and self.strict:
            raise Untrusted(kink)
        return kink and (
            f"The model is not smooth: {kink}. The figures hold for disturbances that do not "
            "reach it, but the search may stop short of the optimum. Compare `method: paired`."
        )


def unsuited(study: Study) -> str:
    """Why the study cannot be done without noise, as far as its settings tell."""
    if not study.model.state:
        return "a program does not show its state"
    if study.settings.members > 1:
        return "`members` asks for noisy runs"
    if not study.settings.fixed_run.linearise:
        return "`linearise: false` asks for noisy runs"
    return ""


def require_size(study: Study) -> None:
    if len(study.model.state) > MAX_STATE:
        raise study.error(
            "method",
            f"the model's {len(study.model.state)} state variables are past the limit of "
            f"{MAX_STATE} for a Jacobian. `method: paired` needs none, but takes far longer.",
        )


def _python(simulator: Simulator) -> PythonSimulator:
    assert isinstance(simulator, PythonSimulator)
    return simulator


def _how(context: Context) -> Differencing:
    how = context.progress.point.differencing
    assert how is not None
    return how


def _follower(context: Context) -> Follower:
    if "follower" not in context.kept:
        simulator, how = _python(context.simulator), _how(context)
        stencil = Stencil.around(simulator, context.progress.point.rest, how.scale, how.coarse)
        context.kept["follower"] = Follower(simulator, stencil, how.conserved)
    return context.kept["follower"]
