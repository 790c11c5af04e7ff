"""Choosing the simulator for a model."""

from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.model.executable import Executable
from tipcal.simulation.external import ExternalSimulator, Site
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator


def simulator_for(
    study: Experiment[Any], site: Site | None = None, why_plain: str = ""
) -> Simulator:
    """A new simulator. An executable runs at `site`; `why_plain` spares trying to compile."""
    if isinstance(study.model, Executable):
        return ExternalSimulator(study, site)
    return PythonSimulator(study, why_plain)
