"""Choosing the simulator for a model: one runs Python code, and one an external program."""

from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.model.executable import Executable
from tipcal.simulation.external import ExternalSimulator, Site
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator


def simulator_for(
    study: Experiment[Any], site: Site | None = None, why_not_compiled: str = ""
) -> Simulator:
    """Return a new simulator for the study's model.

    An external program runs in the folders of `site`. For a Python model, `why_not_compiled` may
    give the reason why numba cannot compile it, which saves trying again.
    """
    if isinstance(study.model, Executable):
        return ExternalSimulator(study, site)
    return PythonSimulator(study, why_not_compiled)
