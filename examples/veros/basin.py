"""A Veros setup: a shallow, viscous basin, warmed from above and cooled at depth in the north.

Cooling from below keeps every column stable, so that Veros's convection, which switches on and
off, never acts and the basin comes to rest. Reads settings.json in the working folder.
"""

import json
from pathlib import Path

from veros import VerosSetup, veros_routine
from veros.core.operators import at, update
from veros.core.operators import numpy as npx

RUN = json.loads(Path("settings.json").read_text())
DAY = 86400
ROW = 365 * DAY // 10  # dt in model.py; whole seconds, as Veros finds output times by remainder
HEAT_CAPACITY = 4.1e6  # J/m3/K
WARM, COLD = 18.0, 4.0  # degC: what the surface and the northern deep water are restored to


class Basin(VerosSetup):
    @veros_routine
    def set_parameter(self, state):
        s = state.settings
        s.identifier = "basin"
        s.nx, s.ny, s.nz = 6, 8, 5
        s.dt_tracer = ROW / 8
        s.dt_mom = 3600  # limited by rotation; the currents adjust within weeks all the same
        s.runlen = RUN["rows"] * ROW
        s.restart_input_filename = "restart.in.h5" if RUN["restart"] else None
        s.restart_output_filename = "restart.out.h5"

        # Only vertical friction resets the friction tendency: without it the others pile up.
        s.enable_explicit_vert_friction, s.kappaM_0 = True, 1e-2
        s.enable_hor_friction, s.A_h = True, 2e5
        s.enable_noslip_lateral = True
        s.enable_hor_diffusion, s.K_h = True, 3000
        s.kappaH_0 = RUN["kappa_v"] * 1e-4
        s.enable_tempsalt_sources = True
        s.enable_conserve_energy = False  # only the turbulence closures need that budget

    @veros_routine
    def set_grid(self, state):
        vs = state.variables
        vs.dxt = update(vs.dxt, at[...], 100e3)
        vs.dyt = update(vs.dyt, at[...], 100e3)
        vs.dzt = update(vs.dzt, at[...], 40)

    @veros_routine
    def set_coriolis(self, state):
        vs = state.variables
        vs.coriolis_t = update(vs.coriolis_t, at[...], 7e-5 + 2e-11 * vs.yt[npx.newaxis, :])

    @veros_routine
    def set_topography(self, state):
        vs = state.variables
        vs.kbot = update(vs.kbot, at[2:-2, 2:-2], 1)  # flat; the two outer cells are land

    @veros_routine
    def set_initial_conditions(self, state):
        vs = state.variables
        vs.temp = update(vs.temp, at[...], ((WARM + vs.zt / 25) * vs.maskT)[..., npx.newaxis])
        vs.salt = update(vs.salt, at[...], 35 * vs.maskT[..., npx.newaxis])

    @veros_routine
    def set_forcing(self, state):
        vs = state.variables
        temp = vs.temp[..., vs.tau]
        restored = (WARM - temp[:, :, -1]) * vs.dzt[-1] / (RUN["restoring"] * DAY)
        vs.forc_temp_surface = (restored + RUN["heat_flux"] / HEAT_CAPACITY) * vs.maskT[:, :, -1]
        deep_north = at[2:-2, -4:-2, 0]
        vs.temp_source = update(vs.temp_source, deep_north, (COLD - temp[deep_north]) / (30 * DAY))

    @veros_routine
    def set_diagnostics(self, state):
        averages = state.diagnostics["averages"]
        averages.output_variables = ["temp", "v"]
        averages.sampling_frequency = state.settings.dt_tracer
        averages.output_frequency = ROW

    @veros_routine
    def after_timestep(self, state):
        pass
