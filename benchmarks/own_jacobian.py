"""Thresholds of models with their own sparse Jacobian.

python benchmarks/own_jacobian.py transiflow    against a plain script; needs TransiFlow; 1 minute
python benchmarks/own_jacobian.py scaling       1,000 to 100,000 unknowns; about 5 minutes
"""

import resource
import runpy
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import grid_models, table
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu
from threadpoolctl import threadpool_limits

from tipcal import find_threshold

LIMIT = 0.3


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return function(*arguments, **keywords), time.perf_counter() - began


def threshold_alone(model, forcing, limit):
    return find_threshold(model, forcing, limit, confirm=False, way_back=False, progress=False)


def plain_script(flow, state):
    """Newton's method, shift-invert eigenvalues and Brent's method, as a modeller would write."""
    mass, states = flow.mass_matrix(), {0.0: state}
    pin = sparse.csc_array(([1.0], ([2], [2])), shape=mass.shape)  # This fixes one pressure.

    def growth_rate(forcing):
        flow.set_parameter("Freshwater Flux", forcing)
        x = states[min(states, key=lambda known: abs(known - forcing))].copy()
        while True:
            solve = splu(sparse.csc_array(flow.jacobian(x) + pin)).solve
            x -= (change := solve(flow.rhs(x)))
            if np.abs(change).max() < 1e-6:
                break
        states[forcing] = x
        inverse = LinearOperator(mass.shape, lambda v: solve(mass @ v), dtype=float)
        return (1 / eigs(inverse, k=6, return_eigenvectors=False)).real.max()

    forcing, step = 0.0, 0.01
    while growth_rate(forcing + step) < 0:
        forcing += step
    return optimize.brentq(growth_rate, forcing, forcing + step, xtol=1e-7)


def counting_calls(flow):
    counts = {"rhs": 0, "jacobian": 0}
    for name in counts:

        def counted(x, name=name, function=getattr(flow, name)):  # noqa: B008
            counts[name] += 1
            return function(x)

        setattr(flow, name, counted)
    return counts


def transiflow():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "transiflow_ocean.py"))
    for cells in ((8, 4), (24, 12)):
        flow, state = example["spun_up"](*cells)
        counts = counting_calls(flow)
        expected, script_time = timed(plain_script, flow, state)
        script_calls = dict(counts)
        counts |= dict.fromkeys(counts, 0)
        found, own_time = timed(
            threshold_alone, example["as_model"](flow, state), "freshwater", LIMIT
        )
        calls = [f"{each['jacobian']}, {each['rhs']}" for each in (script_calls, counts)]
        values = f"{expected:.6f}", f"{found.threshold:.6f}"
        ratio = own_time / script_time
        times = f"{ratio:.2f}", f"{ratio * script_calls['jacobian']:.0f}"
        yield "{} × {}".format(*cells), len(state), *values, *calls, *times


def on_a_grid(nx, ny):
    """The error, time and memory of one threshold, and the time and memory of a factorisation."""
    model, exact = grid_models.reaction_diffusion(nx, ny)
    jacobian = model.jacobian(np.ones(nx * ny), model.pack(np.zeros(len(model.parameters))))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    factors, factor_time = min(
        (timed(splu, sparse.csc_array(jacobian)) for _ in range(3)), key=lambda each: each[1]
    )
    factor_megabytes = 12e-6 * factors.nnz  # Each entry has a value and an index.
    del factors
    found, seconds = timed(threshold_alone, model, "H", 1)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    return (
        f"{nx * ny:,}",
        f"{abs(found.threshold / exact - 1):.0e}",
        f"{seconds:.1f}",
        f"{seconds / factor_time:.0f}",
        f"{megabytes:.0f}",
        f"{megabytes / factor_megabytes:.0f}",
    )


def scaling():
    for cells in ((40, 25), (100, 100), (400, 250)):
        with ProcessPoolExecutor(1) as pool:  # A new process has its own peak of memory.
            yield pool.submit(on_a_grid, *cells).result()


if __name__ == "__main__":
    if sys.argv[1] == "transiflow":
        calls = [f"{who}'s Jacobians, rhs" for who in ("script", "tipcal")]
        times = "ratio of times", "in the script's iterations"
        table(["cells", "unknowns", "script", "tipcal", *calls, *times], transiflow())
    else:
        header = ["unknowns", "error", "seconds", "in factorisations", "MB", "in LU factors"]
        table(header, scaling())
