"""`method: auto`, which stands for the cheapest method that suits the model.

An external program is measured by the pulse method (noise-free runs with a small change of one
parameter) if the `pulse` setting names that parameter. A Python model is measured by the direct
method (from its Jacobian) for as long as the Jacobian can be trusted. In all other cases the paired
method (runs that share one series of noise) is used. A search that has switched to it stays there.
"""

from dataclasses import replace
from typing import ClassVar, cast

from tipcal.errors import NotSettled, UnreliableJacobian
from tipcal.methods.direct import Direct, why_unsuitable
from tipcal.methods.ensemble import Ensemble, unsupported_setting
from tipcal.methods.ensemble.members import offset_member
from tipcal.methods.ensemble.records import CentralMember
from tipcal.methods.paired import Paired
from tipcal.methods.paired.offsets import run_with_offset
from tipcal.methods.paired.settings import PairedSettings
from tipcal.methods.protocol import Latest, Method, Preview
from tipcal.methods.pulse import Pulse
from tipcal.methods.pulse.settings import PulseSettings
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.executable import Executable
from tipcal.records.runs import EquilibriumRecord, FixedRunRecord, RunRecord
from tipcal.search.context import Context
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

_FIRST_STAGE_TO_REDO_BY_KEY = (
    Paired.first_stage_to_redo_by_key
    | Direct.first_stage_to_redo_by_key
    | Pulse.first_stage_to_redo_by_key
)
_REASON_FOR_DIRECT = "the model shows its state and is smooth"


class AutoSettings(PairedSettings, PulseSettings):
    """The keys of all the methods that `auto` may choose."""


class Auto(Direct):
    """The direct method, which hands over to another where it does not suit the model."""

    settings = AutoSettings
    first_stage_to_redo_by_key: ClassVar = _FIRST_STAGE_TO_REDO_BY_KEY
    chosen_by = "pulse", "collapse"
    requires_smoothness = True

    def chosen_for(self, study: Study, latest: Latest | None) -> Method:
        """Return the method that suits the model, or the one that made the `latest` measurement."""
        model = study.model
        if isinstance(model, Executable):
            if study.tunes_threshold:
                return Ensemble("the search is on where or when a program tips")
            if cast(AutoSettings, study.settings).pulse:
                return Pulse("the model is a program, and `pulse` is given")
            if study.settings.collapse and model.why_noise_is_uncontrolled:
                return Ensemble("the model is a program, and `collapse` is given without `pulse`")
        if isinstance(latest, EquilibriumRecord):
            if latest.why_not_at_rest:
                return _EnsembleFallback(latest.why_not_at_rest)
        elif latest is not None:
            if latest.is_from_time_means:
                return _EnsembleFallback()
            # A measurement is sampled if it comes from runs, and not from a Jacobian.
            return _PairedFallback() if latest.is_from_noisy_runs else self
        reason = why_unsuitable(study)
        return _PairedFallback(reason) if reason else self

    def fallback_without_equilibrium(self, study: Study) -> Method | None:
        return _EnsembleFallback() if study.settings.collapse else None

    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return the Jacobian's record, or a noisy run's if the Jacobian cannot be trusted."""
        try:
            run = super().run_fixed(context)
        except UnreliableJacobian as failure:
            return _PairedFallback(str(failure)).run_fixed(context)
        return run.replace(method="direct", method_reason=_REASON_FOR_DIRECT)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the forecast of the method that would be used, with a note on which that is."""
        try:
            preview = super().preview(study, simulator, equilibrium)
        except UnreliableJacobian as failure:
            return _PairedFallback(str(failure)).preview(study, simulator, equilibrium)
        return replace(preview, note=f"direct, as {_REASON_FOR_DIRECT}")


class _EnsembleFallback(Ensemble):
    """The ensemble method, where `auto` has found that a Python model does not come to rest."""

    def run_fixed(self, context: Context) -> CentralMember:
        if obstacle := unsupported_setting(context.study):
            raise NotSettled(f"the model does not come to rest, and {obstacle[1].rstrip('.')}")
        return super().run_fixed(context)

    def run_varied(self, context: Context) -> RunRecord:
        """Return all the offset members. The jobs were planned for a method that needs only one."""
        indices = range(len(context.study.free_indices))
        return RunRecord.pool([offset_member(context, index) for index in indices])


class _PairedFallback(Paired):
    """The paired method, where `auto` has chosen it."""

    first_stage_to_redo_by_key: ClassVar = _FIRST_STAGE_TO_REDO_BY_KEY

    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return the noisy run at fixed parameters, labelled with the choice of method."""
        run = super().run_fixed(context)
        return run.replace(method="paired", method_reason=self.reason) if self.reason else run

    def run_varied(self, context: Context) -> RunRecord:
        """Return the noisy runs of this job, in each of which one parameter is offset."""
        if why_unsuitable(context.study):
            return super().run_varied(context)
        # The jobs were planned for the direct method, which offsets all parameters in one job.
        member = 0  # The direct method is planned only for an ensemble of one.
        indices = range(len(context.study.free_indices))
        return RunRecord.pool([run_with_offset(context, index, member) for index in indices])

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the paired method's forecast, with a note on why it was chosen."""
        preview = super().preview(study, simulator, equilibrium)
        return replace(preview, note=f"paired, as {self.reason}")
