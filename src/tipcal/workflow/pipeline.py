"""Running one job: read its inputs, apply the stage, write the result."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

from tipcal import netcdf
from tipcal.errors import TipcalError
from tipcal.records.base import Record
from tipcal.records.iteration import Progress, RunRecord, Skipped, VarFit
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.interrupt import Interrupted
from tipcal.simulation.simulator import Simulator
from tipcal.stages.cost import measure_baseline, measure_subset, summarise_cost
from tipcal.stages.dispatch import last_progress, run_stage, simulates, skip
from tipcal.stages.final_check import check
from tipcal.stages.history import compile_history
from tipcal.stages.progress_line import describe_iteration
from tipcal.stages.scatter import scatter
from tipcal.stages.summary import summarise
from tipcal.stages.sweep import sweep
from tipcal.stages.wiring import NEEDS, parts, settings_keys
from tipcal.study import Experiment, Project, Study
from tipcal.subsets import choose_subsets
from tipcal.workflow.graph import Files, Graph
from tipcal.workflow.layout import Position
from tipcal.workflow.processes import Task, simulate
from tipcal.workflow.store import Store


class Pipeline(Graph):
    def __init__(self, project: Project, alone: bool = False) -> None:
        super().__init__(project)
        self.store, self._alone = Store(self), alone
        self._noticed: set[str] = set()
        self._libraries = {name for study in project.everything for name in study.source.libraries}

    def run(self, stage: str, wildcards: Any, inputs: Any, outputs: Any) -> None:
        try:
            self._run(stage, dict(wildcards.items()), dict(inputs.items()), str(outputs[0]))
        except (TipcalError, Interrupted) as error:
            raise WorkflowError(str(error)) from None

    def _run(self, stage: str, wildcards: dict[str, str], files: Files, output: str) -> None:
        if stage in ("report", "figures", "cost_figures"):
            self._present(stage, wildcards, files, Path(output))
            return
        study, position = self.experiment(wildcards), self.position(wildcards)
        files.pop("milestones", None)
        records = {
            key: self.store.read(paths, study)
            if isinstance(paths, str)
            else [self.store.read(path, study) for path in paths]
            for key, paths in files.items()
        }
        if stage == "summary":
            assert isinstance(study, Study)
            self._write_summary(study, records, Path(output))
            return
        if stage in NEEDS:
            assert isinstance(study, Study)
            record = self._iterate(stage, study, position, wildcards.get("part", ""), records)
        elif "cost" in wildcards:
            record = self._cost(stage, study, wildcards, records)
        else:
            record = self._conclude(stage, study, position, records)
        self.store.write(record, output, study, stage.removeprefix("pool_"), position.number)

    def _iterate(
        self, stage: str, study: Study, position: Position, part: str, records: dict[str, Any]
    ) -> Record:
        if "previous" in records:
            records["update"] = records.pop("previous")
        index = parts(stage, study).index(part[1:]) if part else 0
        task = partial(_stage_task, stage, records, position, index)
        if simulates(stage, study, position.number) and skip(stage, records) is None:
            return self._simulate(task, study)
        record = task(study, partial(simulator_for, study))
        if isinstance(record, VarFit):
            if record.notice and record.notice not in self._noticed:
                self._noticed.add(record.notice)
                logger.warning(record.notice)
            logger.info(describe_iteration(study, record, position.number - 1, position.start))
        return record

    def _conclude(
        self, stage: str, study: Any, position: Position, records: dict[str, Any]
    ) -> Record:
        if stage.startswith("pool_"):
            first = records["parts"][0]
            return first if isinstance(first, Skipped) else RunRecord.pool(records["parts"])
        if stage == "scatter":
            return scatter(study, records["first"], position.start)
        if stage == "sweep":
            return self._simulate(partial(_task, stage, sweep, records["check"]), study)
        ends = _ends(records)
        if stage == "check":
            return self._simulate(
                partial(_task, stage, check, records["first"].progress, ends), study
            )
        chains = [
            [fit for fit in records[f"fits_{start}"] if isinstance(fit, VarFit)]
            for start in self.starts(study)
        ]
        return compile_history(study, chains, ends, records["check"])

    def _cost(
        self, stage: str, study: Any, wildcards: Mapping[str, str], records: dict[str, Any]
    ) -> Record:
        if stage == "baseline":
            return self._simulate(partial(_task, stage, measure_baseline), study)
        if stage == "subset":
            subset = choose_subsets(study)[wildcards["subset"]]
            return self._simulate(
                partial(_task, stage, measure_subset, records["baseline"], subset), study
            )
        cost = summarise_cost(study, records["baseline"], records["subsets"])
        low, high = cost.exponent_interval
        if math.isfinite(cost.exponent):
            logger.info(
                f"cost {study.name}: exponent {cost.exponent:.2f} ({low:.2f} to {high:.2f})"
            )
        for warning in cost.warnings.splitlines():
            logger.warning(f"cost {study.name}: warning: {warning}")
        return cost

    def _simulate(self, task: Task, study: Experiment[Any]) -> Record:
        scratch = Path(self.layout.study("runs", study.name)).absolute()
        return simulate(task, study, scratch, self._alone, self._libraries)

    def _write_summary(self, study: Study, records: dict[str, Any], path: Path) -> None:
        history = records["history"]
        summary = summarise(study, records["check"], history, records.get("sweep"))
        with netcdf.replacing(path) as temporary:
            text = yaml.safe_dump(summary, sort_keys=False, allow_unicode=True, width=100)
            temporary.write_text(text, "utf-8")
        say = logger.warning if history.status in ("failed", "infeasible") else logger.info
        say(f"{study.name}: {history.status}. {history.reason}")
        for warning in summary["warnings"]:
            if warning not in self._noticed:
                logger.warning(f"{study.name}: warning: {warning}")

    def _present(self, stage: str, wildcards: dict[str, str], files: Files, output: Path) -> None:
        # matplotlib takes a second to import, which other jobs and dry runs should not pay.
        from tipcal.plots import draw_cost, draw_study
        from tipcal.report import write_report

        if stage == "report":
            write_report(self.project, {key: Path(path) for key, path in files.items()}, output)
        elif stage == "cost_figures":
            draw_cost(netcdf.open_result(files["cost"]), output)
        else:
            summary = yaml.safe_load(Path(files.pop("summary")).read_text("utf-8"))
            datasets = {key: netcdf.open_result(path) for key, path in files.items()}
            draw_study(self.project.studies[wildcards["study"]], summary, datasets, output)


def _ends(records: Mapping[str, Any]) -> list[Progress]:
    closing = records["closing"]
    updates = records.get("updates") or [None] * len(closing)
    pairs = zip(closing, updates, strict=True)
    return [last_progress({"var_fit": fit, "update": update}) for fit, update in pairs]


def _stage_task(
    stage: str,
    records: dict[str, Any],
    position: Position,
    part: int,
    study: Study,
    new_simulator: Callable[[], Simulator],
) -> Record:
    return run_stage(stage, study, records, new_simulator, position.number, position.start, part)


def _task(stage: str, function: Callable[..., Record], *arguments: Any) -> Record:
    *given, study, new_simulator = arguments
    return function(study.restricted(settings_keys(stage)), new_simulator(), *given)
