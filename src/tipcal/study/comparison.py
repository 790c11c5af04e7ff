"""A study with several `scenarios`, which is a whole study for each of them, and a comparison."""

from collections.abc import Callable

from tipcal.config.loading import ModelSource
from tipcal.config.settings import StudySettings
from tipcal.errors import ConfigError
from tipcal.study.experiment import Experiment
from tipcal.study.study import Study


class Comparison(Experiment[StudySettings]):
    """The studies of several pathways. None of them depends on which others there are."""

    def __init__(
        self, name: str, settings: StudySettings, source: ModelSource, where: str = ""
    ) -> None:
        super().__init__(name, settings, source, where)
        self.studies: dict[str, Study] = {}
        """The study of each pathway, by that pathway's name."""
        problems = []
        for label, scenario in settings.scenarios.items():
            own = settings.model_copy(update={"scenario": scenario, "scenarios": {}})
            try:
                self.studies[label] = Study(f"{name}/scenarios/{label}", own, source, where)
            except ConfigError as error:
                problems.append(str(error))
        if problems:
            raise ConfigError("\n".join(dict.fromkeys(problems)))


def study_or_comparison(
    name: str,
    settings: StudySettings,
    source: ModelSource,
    where: str,
    validate: Callable[[Study], None],
) -> Study | Comparison:
    """Return what an entry of `studies` describes. `validate` adds the checks of its method."""
    entry = (Comparison if settings.scenarios else Study)(name, settings, source, where)
    for study in studies_of(entry):
        validate(study)
    return entry


def studies_of(entry: Study | Comparison) -> list[Study]:
    """Return the study itself, or those that are compared."""
    return list(entry.studies.values()) if isinstance(entry, Comparison) else [entry]
