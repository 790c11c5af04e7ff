"""Choosing the simulator for a model."""

from pathlib import Path
from typing import Any

from tipcal.config.study import Experiment
from tipcal.model.executable import Executable
from tipcal.simulation.external import ExternalSimulator
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator


def simulator_for(
    study: Experiment[Any], scratch: Path | None = None, why_plain: str = ""
) -> Simulator:
    """A new simulator. An executable runs under `scratch`; `why_plain` spares trying to compile."""
    if isinstance(study.model, Executable):
        return ExternalSimulator(study.model, scratch)
    return PythonSimulator(study, why_plain)
