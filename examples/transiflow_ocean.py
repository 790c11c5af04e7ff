"""TransiFlow's two-dimensional ocean basin, whose overturning is symmetric about the equator.

Fresh water at both poles weakens the sinking there, until the symmetry breaks and one cell takes
over. The model has a velocity, a pressure, a temperature and a salinity in each cell. It is
incompressible, so its mass matrix is singular. All quantities are dimensionless.
"""

import contextlib
import io

import numpy as np
from transiflow import Continuation, Interface

import tipcal

# TransiFlow's name and the starting value of each parameter.
PARAMETERS = {
    "Ra": ("Rayleigh Number", 4e4),
    "Pr": ("Prandtl Number", 2.25),
    "Le": ("Lewis Number", 1.0),
    "heating": ("Temperature Forcing", 1.0),
    "freshwater": ("Freshwater Flux", 0.0),
}


def spun_up(nx, ny):
    """Return TransiFlow's problem on nx by ny cells, and its steady state without fresh water."""
    settings = {"Problem Type": "AMOC", "X-max": 5, **dict(PARAMETERS.values())}
    flow = Interface(settings, nx, ny)
    with contextlib.redirect_stdout(io.StringIO()):
        state, _ = Continuation(flow).continuation(flow.vector(), "Temperature Forcing", 0, 1, 0.1)
    return flow, state


def as_model(flow, state):
    """Return that problem in the form M dx/dt = rhs(x, p), with its own Jacobian."""

    def at(p):
        for name, (own_name, _) in PARAMETERS.items():
            flow.set_parameter(own_name, getattr(p, name))
        return flow

    def observe(x, p):
        surface_velocity = x.reshape(flow.ny, flow.nx, 5)[-1, :, 0]
        return (np.abs(surface_velocity[: flow.nx // 2].mean()),)

    return tipcal.Model(
        rhs=lambda x, p: at(p).rhs(x),
        jacobian=lambda x, p: at(p).jacobian(x),
        mass=flow.mass_matrix(),
        dt=1000.0,  # Long steps make the runs that confirm a threshold cheap.
        state=state,
        parameters={name: value for name, (_, value) in PARAMETERS.items()},
        observe=observe,
        observables=["southern_flow"],
    )


model = as_model(*spun_up(8, 4))
