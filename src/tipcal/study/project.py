"""A project: a whole config, with each of its entries checked against its model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from tipcal.config.loading import ModelSource
from tipcal.config.settings import BaseConfig
from tipcal.errors import ConfigError
from tipcal.study.comparison import Comparison, studies_of, study_or_comparison
from tipcal.study.experiment import Experiment
from tipcal.study.study import CostStudy, Study


@dataclass(frozen=True)
class Project:
    """A validated config, and its studies and cost studies by name."""

    config: BaseConfig
    studies: dict[str, Study]
    """All the studies. That of one of several scenarios is called STUDY/scenarios/NAME."""
    comparisons: dict[str, Comparison]
    costs: dict[str, CostStudy]

    @property
    def experiments(self) -> list[Experiment[Any]]:
        """The studies, followed by the cost studies."""
        return [*self.studies.values(), *self.costs.values()]

    @property
    def searches(self) -> list[Study]:
        """The studies, with the `latest_study` of each `goal: range` just before its parent."""
        searches = []
        for study in self.studies.values():
            if study.latest_study is not None:
                searches.append(study.latest_study)
            searches.append(study)
        return searches


def resolve(config: BaseConfig, validate_study: Callable[[Study], None]) -> Project:
    """Return the project of a config, or raise one error that lists the mistakes of all entries.

    Each model is loaded once. `validate_study` adds the checks of each study's method.
    """
    sources: dict[str, ModelSource] = {}
    problems: list[str] = []

    def build_section(section: str, build: Callable[..., Any]) -> dict[str, Any]:
        experiments = {}
        for name, settings in getattr(config, section).items():
            key_prefix = f"{section}.{name}."
            try:
                if settings.model not in sources:
                    sources[settings.model] = ModelSource(settings.model)
            except ConfigError as error:
                problems.append(f"{key_prefix}model: {error}")
                continue
            source = sources[settings.model]
            try:
                experiments[name] = build(name, settings, source, key_prefix)
            except ConfigError as error:
                problems.append(str(error))
        return experiments

    entries = build_section("studies", partial(study_or_comparison, validate=validate_study))
    costs = build_section("costs", CostStudy)
    if problems:
        raise ConfigError("\n".join(problems))
    studies = {study.name: study for entry in entries.values() for study in studies_of(entry)}
    comparisons = {name: each for name, each in entries.items() if isinstance(each, Comparison)}
    return Project(config, studies, comparisons, costs)
