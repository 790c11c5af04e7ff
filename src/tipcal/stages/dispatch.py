"""Running one stage. Snakemake and `calibrate` both come through here, and so agree."""

from collections.abc import Callable, Mapping
from typing import Any

from tipcal.methods.space import lacks_scale
from tipcal.records.base import Record
from tipcal.records.iteration import Progress, Skipped, Status, VarFit
from tipcal.simulation.simulator import Simulator
from tipcal.stages.context import Context
from tipcal.stages.equilibrate import equilibrate
from tipcal.stages.fixed_run import run_fixed
from tipcal.stages.noise import calibrate_noise
from tipcal.stages.update import update
from tipcal.stages.var_fit import fit_and_judge
from tipcal.stages.varied_run import fit_sensitivities, run_varied
from tipcal.stages.wiring import NEEDS, settings_keys
from tipcal.study import Study

_FUNCTIONS: dict[str, Callable[[Context], Record]] = {
    "equilibrium": equilibrate,
    "fixed_run": run_fixed,
    "var_fit": fit_and_judge,
    "noise": calibrate_noise,
    "varied_run": run_varied,
    "second_order_fit": fit_sensitivities,
    "update": update,
}


def skip(stage: str, records: Mapping[str, Any]) -> Skipped | None:
    """What to write in place of a stage that has nothing to do."""
    if stage == "update":
        return None
    for name in NEEDS[stage]:
        record = records.get(name)
        if isinstance(record, Skipped):
            if stage != "var_fit" or name == "equilibrium":
                return record
        elif name in ("update", "var_fit") and record is not None:
            if record.progress.status is not Status.RUNNING:
                return Skipped(reason=f"The study has stopped: {record.progress.status}.")
            if name == "var_fit" and not record.accepted:
                return Skipped(reason="The step was rejected, and will be halved.")
        elif name == "equilibrium" and stage == "fixed_run" and records[name].place is None:
            return Skipped(reason="No equilibrium was found.")
        elif name == "varied_run" and records[name].failure:
            return Skipped(reason="The varied run failed.")
    return None


def run_stage(
    stage: str,
    study: Study,
    records: Mapping[str, Record],
    new_simulator: Callable[[], Simulator],
    number: int,
    start: int = 1,
    part: int = 0,
) -> Record:
    """One job. `records` holds at least what `NEEDS` lists, but no `update` in iteration 1."""
    skipped = skip(stage, records)
    if skipped is not None:
        return skipped
    given = {
        name: records[name]
        for name in NEEDS[stage]
        if name in records and not isinstance(records[name], Skipped)
    }
    view = study.restricted(settings_keys(stage, number))
    return _FUNCTIONS[stage](Context(view, number, start, part, given, new_simulator))


def last_progress(records: Mapping[str, Any]) -> Progress:
    """Where a search ended: at its closing `var_fit`, or at its last `update` if it had stopped."""
    fit = records.get("var_fit")
    return fit.progress if isinstance(fit, VarFit) else records["update"].progress


def simulates(stage: str, study: Study, number: int) -> bool:
    """Whether a stage runs the model."""
    if stage == "noise" and study.settings.method == "paired":
        return number == 1 and bool(lacks_scale(study.values[study.free], study.bounds).any())
    return stage in ("equilibrium", "fixed_run", "noise", "varied_run")
