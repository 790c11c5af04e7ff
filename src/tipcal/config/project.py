"""A whole config, checked against its models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.config.loading import ModelSource
from tipcal.config.settings import BaseConfig
from tipcal.config.study import CostStudy, Study
from tipcal.errors import ConfigError


@dataclass(frozen=True)
class Project:
    config: BaseConfig
    studies: dict[str, Study]
    costs: dict[str, CostStudy]

    @property
    def everything(self) -> list[Experiment[Any]]:
        return [*self.studies.values(), *self.costs.values()]

    @property
    def searches(self) -> list[Study]:
        """The studies, each after its companion."""
        return [s for study in self.studies.values() for s in (study.latest_study, study) if s]


def resolve(config: BaseConfig, validate_study: Callable[[Study], None]) -> Project:
    """Load each model once, and gather the mistakes of all studies into one error."""
    sources: dict[str, ModelSource] = {}
    problems: list[str] = []

    def build(section: str, kind: Any) -> dict[str, Any]:
        built = {}
        for name, settings in getattr(config, section).items():
            where = f"{section}.{name}."
            try:
                if settings.model not in sources:
                    sources[settings.model] = ModelSource(settings.model)
            except ConfigError as error:
                problems.append(f"{where}model: {error}")
                continue
            try:
                built[name] = kind(name, settings, sources[settings.model], where)
                if kind is Study:
                    validate_study(built[name])
            except ConfigError as error:
                problems.append(str(error))
        return built

    project = Project(config, build("studies", Study), build("costs", CostStudy))
    if problems:
        raise ConfigError("\n".join(problems))
    return project
