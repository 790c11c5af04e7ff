"""Choosing the simulator for a model: one runs Python code, and one an external program."""

from tipcal.model.executable import Executable
from tipcal.simulation.external import ExternalSimulator, Site
from tipcal.simulation.progress_log import ProgressLog
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.setup import Setup
from tipcal.simulation.simulator import Simulator


def simulator_for(
    setup: Setup, site: Site | None = None, why_not_compiled: str = "", job_name: str = ""
) -> Simulator:
    """Return a new simulator for a model.

    An external program runs in the folders of `site`. For a Python model, `why_not_compiled` may
    give the reason why numba cannot compile it, which saves trying again. A job that has a
    `job_name` shows its progress.
    """
    model = setup.source.model
    simulator: Simulator
    if isinstance(model, Executable):
        simulator = ExternalSimulator(setup, site)
    else:
        simulator = PythonSimulator(setup, why_not_compiled)
    simulator.log = ProgressLog(job_name, model) if job_name else None
    return simulator
