"""Calibration in one call, for notebooks: the same stages as the workflow, and no files."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import yaml
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from tipcal.config import validate
from tipcal.errors import ConfigError
from tipcal.loading import ModelSource
from tipcal.model import BaseModel, Model
from tipcal.records.iteration import RunRecord, Status, Update, VarFit
from tipcal.records.labels import label
from tipcal.settings import StudySettings
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.simulator import Simulator
from tipcal.stages.dispatch import last_progress, run_stage, skip
from tipcal.stages.final_check import check
from tipcal.stages.history import compile_history
from tipcal.stages.progress_line import describe_iteration
from tipcal.stages.scatter import scatter
from tipcal.stages.summary import summarise
from tipcal.stages.sweep import sweep
from tipcal.stages.wiring import MEASURING, NEEDS, parts, settings_keys
from tipcal.study import Study


def calibrate(
    model: BaseModel | str | Path,
    parameters: Mapping[str, Any] | Sequence[str],
    *,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Run one study, and return its history.

    Args:
        model: a `Model`, an `Executable`, a built-in model's name or the path of a model file.
        parameters: those that may change, as in a config.
        progress: show a progress bar.
        **settings: any other key of a study, such as `hold`, `target` or `seed`.

    Returns:
        What history.nc would hold, and the variables of sweep.nc if there is a sweep. The
        attributes `status` and `reason` say how the study ended, and `summary` holds the text of
        calibrated.yaml.

    Raises:
        ConfigError: if the settings or the model's definition cannot work.
    """
    study = make_study(model, parameters, **settings)
    if isinstance(study.model, Model):
        compiled_loops(study.source, recheck=True)
    new_simulator = partial(simulator_for, study)
    total = study.settings.starts * (study.settings.iterations + 1)
    with (
        threadpool_limits(1),  # The order of BLAS's sums must not depend on the cores.
        study.source.local_imports(),
        tqdm(total=total, disable=not progress, unit="iteration") as bar,
    ):

        def show(fit: VarFit, row: int, start: int) -> None:
            bar.set_description_str(describe_iteration(study, fit, row, start)[:90], refresh=False)
            bar.update()

        chains = search(study, new_simulator, show)
        bar.total = bar.n
        ends = [last_progress(records) for _, records in chains]
        fits = [chain for chain, _ in chains]
        checked = check(study, new_simulator(), fits[0][0].progress, ends)
        history = compile_history(study, fits, ends, checked)
        swept = sweep(study, new_simulator(), checked) if study.settings.sweep else None

    summary = summarise(study, checked, history, swept)
    failed = history.status in (Status.FAILED, Status.INFEASIBLE)
    for text in [f"{history.status}: {history.reason}"] * failed + summary["warnings"]:
        warnings.warn(text, stacklevel=2)
    described = study.describe(settings_keys("sweep"))
    dataset = label(history, study, "history", 0, described)
    if swept is not None:
        dataset = dataset.assign(label(swept, study, "sweep", 0, described).data_vars)
    return dataset.assign_attrs(
        summary=yaml.safe_dump(summary, sort_keys=False, allow_unicode=True)
    )


def make_study(
    model: BaseModel | str | Path, parameters: Mapping[str, Any] | Sequence[str], **settings: Any
) -> Study:
    if not isinstance(model, BaseModel | str | Path):
        raise ConfigError(f"model: expected a tipcal.Model, a name or a path, got {model!r:.80}.")
    source = ModelSource(model)
    given = {"model": source.name, "parameters": parameters, **settings}
    return Study("study", validate(StudySettings, given), source)


def search(
    study: Study,
    new_simulator: Callable[[], Simulator],
    show: Callable[[VarFit, int, int], None],
) -> list[tuple[list[VarFit], dict[str, Any]]]:
    """For each start, its fits and the records of its last iteration."""
    chains: list[tuple[list[VarFit], dict[str, Any]]] = []
    first: Update | None = None
    for start in range(1, (study.settings.starts if study.settings.iterations else 1) + 1):
        fits: list[VarFit] = []
        records: dict[str, Any] = {}
        if first is not None:
            fits, records = chains[0][0][:1], {"update": scatter(study, first, start)}
        for number in range(len(fits) + 1, study.settings.iterations + 2):
            if records and records["update"].progress.status is not Status.RUNNING:
                break
            records = {"update": records["update"]} if records else {}
            for stage in NEEDS if number <= study.settings.iterations else MEASURING:
                job = partial(run_stage, stage, study, records, new_simulator, number, start)
                names = parts(stage, study)
                if names and skip(stage, records) is None:
                    done: list[Any] = [job(part) for part in range(len(names))]
                    records[stage] = RunRecord.pool(done)
                else:
                    records[stage] = job()
                if stage == "var_fit":
                    fits.append(records[stage])
                    show(fits[-1], number - 1, start)
            first = first or records.get("update")
            if number <= study.settings.iterations:
                records = {"update": records["update"]}
        chains.append((fits, records))
    return chains
