"""The dependencies between files, and the settings on which each depends."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from tipcal.stages.dispatch import simulates
from tipcal.stages.wiring import MEASURING, NEEDS, parts, settings_keys
from tipcal.study import CostStudy, Experiment, Project, Study
from tipcal.subsets import choose_subsets
from tipcal.workflow.layout import Layout, Position, any_of

Files = dict[str, Any]


class Graph:
    def __init__(self, project: Project) -> None:
        self.project = project
        self.layout = Layout(project.config.results, list(project.studies), list(project.costs))
        self.when_planning: Callable[[], None] = lambda: None
        self._described: dict[tuple[str, tuple[str, ...]], str] = {}

    def targets(self) -> list[str]:
        return [self.layout.report(), *self._report().values()]

    def inputs(self, stage: str) -> Callable[[Any], Files]:
        def input_function(wildcards: Any) -> Files:
            self.when_planning()
            return self._inputs(stage, dict(wildcards.items()))

        return input_function

    def settings(self, stage: str) -> Callable[[Any], str]:
        """A job's `params`: Snakemake reruns it when this text changes."""
        return lambda wildcards: self.describe_job(stage, dict(wildcards.items()))

    def run_file(self, stage: str) -> str:
        """The pattern of a run: one part in a study that fans out, else the whole."""
        fanned = any_of([n for n, study in self.project.studies.items() if parts(stage, study)])
        whole = self.layout.stage(stage, part="{part,(?:/[^/]+)?}")
        return whole.replace("{study,", rf"{{study,(?!(?:{fanned})/.*/{stage}\.nc$)(?:").replace(
            "}/{folder", ")}/{folder"
        )

    def pooled_file(self, stage: str) -> str:
        fanned = any_of([n for n, study in self.project.studies.items() if parts(stage, study)])
        return self.layout.stage(stage, f"{{study,{fanned}}}")

    def noise_calibration_simulates(self) -> bool:
        return any(simulates("noise", study, 1) for study in self.project.studies.values())

    def experiment(self, wildcards: Mapping[str, str]) -> Experiment[Any]:
        if "cost" in wildcards:
            return self.project.costs[wildcards["cost"]]
        return self.project.studies[wildcards["study"]]

    def position(self, wildcards: Mapping[str, str]) -> Position:
        if "folder" not in wildcards:
            return Position(1, 0)
        return Position.parse(wildcards["folder"], self.experiment(wildcards).settings.iterations)

    def describe(self, study: Experiment[Any], stage: str, number: int) -> str:
        key = (study.where, settings_keys(stage, number))
        if key not in self._described:
            self._described[key] = json.dumps(study.describe(key[1]))
        return self._described[key]

    def describe_job(self, stage: str, wildcards: Mapping[str, str]) -> str:
        if stage == "report":
            return json.dumps([list(self.project.studies), list(self.project.costs)])
        position = self.position(wildcards)
        text = self.describe(
            self.experiment(wildcards), stage.removeprefix("pool_"), position.number
        )
        return f"{text} after {position.number - 1}" if position.closing else text

    def chain(self, study: Study, start: int) -> list[Position]:
        """The folders of one start that hold measurements, in order."""
        last = study.settings.iterations
        own = [Position(start, number) for number in range(2, last + 1)]
        return [Position(1, 1)] * (last > 0) + own + [Position(start, last + 1, closing=True)]

    def starts(self, study: Study) -> range:
        return range(1, (study.settings.starts if study.settings.iterations else 1) + 1)

    def count_jobs(self, study: Experiment[Any]) -> int:
        """Near enough for a limit or an estimate."""
        if isinstance(study, CostStudy):
            return len(choose_subsets(study)) + 3
        assert isinstance(study, Study)
        each = len(NEEDS) + len(parts("fixed_run", study)) + len(parts("varied_run", study))
        return (each * study.settings.iterations + len(MEASURING)) * study.settings.starts + 4

    def sentinels(self) -> Iterator[tuple[Experiment[Any], str]]:
        """A few files that would, between them, show any change of settings."""
        layout = self.layout
        for name, study in self.project.studies.items():
            for position in (Position(1, 1), self.chain(study, 1)[-1]):
                for stage in MEASURING if position.closing else NEEDS:
                    for part in [f"/{part}" for part in parts(stage, study)] or [""]:
                        yield study, layout.stage(stage, name, position, part)
            for start in self.starts(study)[1:]:
                yield study, layout.stage("update", name, Position(start, 1))
            for file in ["check.nc", "history.nc", *["sweep.nc"] * bool(study.settings.sweep)]:
                yield study, layout.study(file, name)
        for name, cost in self.project.costs.items():
            yield cost, layout.cost("baseline.nc", name)
            yield cost, layout.cost("cost.nc", name)
            for subset in choose_subsets(cost):
                yield cost, layout.subset(name, subset)

    def _inputs(self, stage: str, wildcards: dict[str, str]) -> Files:
        if stage == "report":
            return self._report()
        if "cost" in wildcards:
            return self._cost_inputs(stage, wildcards["cost"])
        study = self.project.studies[wildcards["study"]]
        if stage == "scatter":
            return {"first": self.layout.stage("update", study.name, Position(1, 1))}
        if "folder" in wildcards:
            return self._iteration_inputs(stage, study, self.position(wildcards))
        return self._closing_inputs(stage, study)

    def _iteration_inputs(self, stage: str, study: Study, here: Position) -> Files:
        def update(number: int) -> str:
            return self.layout.stage("update", study.name, Position(here.start, number))

        if stage.startswith("pool_"):
            run = stage.removeprefix("pool_")
            names = parts(run, study)
            return {"parts": [self.layout.stage(run, study.name, here, f"/{n}") for n in names]}
        files: Files = {}
        if stage == "equilibrium":
            # Snakemake resolves inputs by recursion, which a long chain would overflow. Naming
            # a few earlier iterations first, at halving distances, keeps the depth logarithmic.
            last = here.number - 1
            marks = sorted({last >> bit << bit for bit in range(last.bit_length())} - {last})
            files["milestones"] = [update(number) for number in marks]
        files |= {n: self.layout.stage(n, study.name, here) for n in NEEDS[stage] if n != "update"}
        if "update" in NEEDS[stage] and here.number > 1:
            files["previous"] = update(here.number - 1)  # Last, so that the milestones come first.
        return files

    def _closing_inputs(self, stage: str, study: Study) -> Files:
        name, layout, last = study.name, self.layout, study.settings.iterations
        chains = [self.chain(study, start) for start in self.starts(study)]
        ends = {
            "updates": [
                layout.stage("update", name, Position(c[-1].start, last)) for c in chains if last
            ],
            "closing": [layout.stage("var_fit", name, chain[-1]) for chain in chains],
        }
        if stage == "check":
            return {"first": layout.stage("var_fit", name, chains[0][0]), **ends}
        files: Files = {}
        if stage == "history":
            for start, chain in enumerate(chains, 1):
                files[f"fits_{start}"] = [layout.stage("var_fit", name, place) for place in chain]
            files |= ends
        files["check"] = layout.study("check.nc", name)
        if stage in ("summary", "figures"):
            files["history"] = layout.study("history.nc", name)
            if study.settings.sweep is not None:
                files["sweep"] = layout.study("sweep.nc", name)
        if stage == "figures":
            files["summary"] = layout.study("calibrated.yaml", name)
        return files

    def _cost_inputs(self, stage: str, name: str) -> Files:
        if stage == "baseline":
            return {}
        if stage == "cost_figures":
            return {"cost": self.layout.cost("cost.nc", name)}
        files: Files = {"baseline": self.layout.cost("baseline.nc", name)}
        if stage == "cost":
            subsets = choose_subsets(self.project.costs[name])
            files["subsets"] = [self.layout.subset(name, subset) for subset in subsets]
        return files

    def _report(self) -> Files:
        files = {}
        for i, name in enumerate(self.project.studies):
            files[f"summary_{i}"] = self.layout.study("calibrated.yaml", name)
            files[f"history_{i}"] = self.layout.study("history.nc", name)
            files[f"figures_{i}"] = self.layout.study("figures", name)
        for i, name in enumerate(self.project.costs):
            files[f"cost_{i}"] = self.layout.cost("cost.nc", name)
            files[f"cost_figures_{i}"] = self.layout.cost("figures", name)
        return files
