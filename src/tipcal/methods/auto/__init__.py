"""The cheapest method that suits the model.

That is direct while it can be trusted, pulse for a program that can be kicked, and else paired.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, cast

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.errors import Untrusted
from tipcal.methods.direct import Direct, require_size, unsuited
from tipcal.methods.direct.records import JacobianRun
from tipcal.methods.paired import Paired
from tipcal.methods.paired.offsets import run_with_offset
from tipcal.methods.paired.settings import PairedSettings
from tipcal.methods.protocol import Checked, Method, Preview
from tipcal.methods.pulse import Pulse
from tipcal.methods.pulse.settings import PulseSettings
from tipcal.model.rest import Rest
from tipcal.records.iteration import (
    FixedRunRecord,
    NoiseRecord,
    Point,
    RunRecord,
    Sensitivities,
    VarFit,
    VarModel,
)
from tipcal.records.observed import Covariance
from tipcal.search.context import Context
from tipcal.search.programme import Slopes
from tipcal.search.rules import Rules
from tipcal.search.space import Space
from tipcal.simulation.simulator import Simulator

_DIRECT, _PAIRED = Direct(strict=True), Paired()
_PULSE = Pulse("the model is a program, and `pulse` is given")
_SUITS = "the model shows its state and is smooth"


def _of(point: Point) -> Method:
    return _PAIRED if point.is_sampled else _DIRECT


class AutoSettings(PairedSettings, PulseSettings):
    pass


class Auto(Method):
    settings = AutoSettings
    keys: ClassVar = _PAIRED.keys | _DIRECT.keys | _PULSE.keys

    def chosen_for(self, study: Study) -> Method:
        return (
            _PULSE if not study.model.state and cast(AutoSettings, study.settings).pulse else self
        )

    def run_fixed(self, context: Context) -> FixedRunRecord:
        if context.previous is not None and context.progress.point.is_sampled:
            return _PAIRED.run_fixed(context)
        if not (reason := unsuited(context.study)):
            try:
                return _DIRECT.run_fixed(context).replace(method="direct", method_reason=_SUITS)
            except Untrusted as doubt:
                reason = str(doubt)
        return _PAIRED.run_fixed(context).replace(method="paired", method_reason=reason)

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        direct = isinstance(context.records["fixed_run"], JacobianRun)
        return (_DIRECT if direct else _PAIRED).measure(context)

    def run_varied(self, context: Context) -> RunRecord:
        """Jobs are planned before the model is tried, so after a fallback one job does them all."""
        study, point = context.study, context.progress.point
        if point.is_sampled and not unsuited(study):
            return RunRecord.pool([run_with_offset(context, i, 0) for i in range(len(study.free))])
        return _of(point).run_varied(context)

    def preview(self, study: Study, simulator: Simulator, rest: Rest) -> Preview:
        if not (reason := unsuited(study)):
            try:
                return replace(_DIRECT.preview(study, simulator, rest), note=f"direct, as {_SUITS}")
            except Untrusted as doubt:
                reason = str(doubt)
        return replace(_PAIRED.preview(study, simulator, rest), note=f"paired, as {reason}")

    def parts(self, stage: str, study: Study) -> list[str]:
        return _PAIRED.parts(stage, study) if unsuited(study) else []

    def vet(self, study: Study) -> None:
        require_size(study)
        _PAIRED.vet(study)

    def can_refine(self, study: Study) -> bool:
        return _PAIRED.can_refine(study)

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterable[str]:
        return [*_DIRECT.cautions(study, fits), *_PAIRED.cautions(study, fits)]

    def check(self, study: Study, simulator: Simulator, point: Point) -> Checked:
        return _of(point).check(study, simulator, point)

    def settle(self, context: Context, start: Rest, values: Array) -> Rest:
        return _of(context.progress.point).settle(context, start, values)

    def require_same_basin(self, context: Context, old: Point, new: Rest) -> None:
        _of(context.progress.point).require_same_basin(context, old, new)

    def variability(self, context: Context, rest: Rest) -> tuple[Array, Covariance | None]:
        return _of(context.progress.point).variability(context, rest)

    def change(self, context: Context, base: Point, point: Point) -> float:
        return _of(base).change(context, base, point)

    def slopes(self, context: Context, rules: Rules) -> Slopes:
        return _of(context.progress.point).slopes(context, rules)

    def calibrate(self, context: Context, space: Space) -> NoiseRecord:
        return _of(context.progress.point).calibrate(context, space)

    def fit(self, context: Context) -> Sensitivities:
        return _of(context.progress.point).fit(context)
