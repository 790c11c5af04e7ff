"""`method: auto`, which stands for the cheapest method that suits the model.

A program is measured by the pulse method if the study says how to kick it. A Python model is
measured by the direct method for as long as its Jacobian can be trusted. In all other cases the
paired method is used, and a search that has gone over to it does not go back.
"""

from dataclasses import replace
from typing import ClassVar, cast

from tipcal.config.study import Study
from tipcal.errors import UnreliableJacobian
from tipcal.methods.direct import Direct, unsuited
from tipcal.methods.paired import Paired
from tipcal.methods.paired.offsets import run_with_offset
from tipcal.methods.paired.settings import PairedSettings
from tipcal.methods.protocol import Method, Preview
from tipcal.methods.pulse import Pulse
from tipcal.methods.pulse.settings import PulseSettings
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import FixedRunRecord, Point, RunRecord
from tipcal.search.context import Context
from tipcal.simulation.simulator import Simulator

_KEYS = Paired.keys | Direct.keys | Pulse.keys
_WHY_DIRECT = "the model shows its state and is smooth"


class AutoSettings(PairedSettings, PulseSettings):
    """The keys of all the methods that `auto` may choose."""


class Auto(Direct):
    """The direct method, which hands over to another where it does not suit the model."""

    settings = AutoSettings
    keys: ClassVar = _KEYS
    refuses_kinks = True

    def chosen_for(self, study: Study, latest: Point | FixedRunRecord | None) -> Method:
        if not study.model.state and cast(AutoSettings, study.settings).pulse:
            return Pulse("the model is a program, and `pulse` is given")
        if latest is not None:
            return _PairedFallback() if latest.is_sampled else self
        reason = unsuited(study)
        return _PairedFallback(reason) if reason else self

    def run_fixed(self, context: Context) -> FixedRunRecord:
        try:
            return super().run_fixed(context).replace(method="direct", method_reason=_WHY_DIRECT)
        except UnreliableJacobian as failure:
            return _PairedFallback(str(failure)).run_fixed(context)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        try:
            preview = super().preview(study, simulator, equilibrium)
        except UnreliableJacobian as failure:
            return _PairedFallback(str(failure)).preview(study, simulator, equilibrium)
        return replace(preview, note=f"direct, as {_WHY_DIRECT}")


class _PairedFallback(Paired):
    """The paired method, where `auto` has chosen it."""

    keys: ClassVar = _KEYS

    def __init__(self, reason: str = "") -> None:
        self.reason = reason
        """Why it was chosen. This is empty if an earlier record says so already."""

    def run_fixed(self, context: Context) -> FixedRunRecord:
        run = super().run_fixed(context)
        return run.replace(method="paired", method_reason=self.reason) if self.reason else run

    def run_varied(self, context: Context) -> RunRecord:
        if unsuited(context.study):
            return super().run_varied(context)
        # The jobs were planned for the direct method, which offsets all parameters in one job.
        parameters = range(len(context.study.free))
        return RunRecord.pool([run_with_offset(context, i, 0) for i in parameters])

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        preview = super().preview(study, simulator, equilibrium)
        return replace(preview, note=f"paired, as {self.reason}")
