"""The state of an external program that has no restart files.

Such a program can only start from the beginning. So its state is its *history*: the parameter
values, and the forcings in every step so far, starting with a spin-up. To continue from that state,
a launch repeats the history and then goes on. A parameter that is not in the forcing file cannot
change within a launch, so a change of it begins a new history, with a new spin-up.

As an array, a history has the parameter values, and then a row for each stretch of constant
forcings: its number of steps, followed by those forcings. The state is the bytes of that array, so
that it is stored as a small restart file is.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.model.executable import Executable

_NUMBER_TYPE = np.dtype("<f8")


def forcings_so_far(model: Executable, state: Array, values: Array) -> Array:
    """Return the forcings that a launch at `values` must first repeat, as (step, forcing)."""
    indices = model.forcing_indices
    earlier_values, stretches = np.split(
        state.view(_NUMBER_TYPE) if state.size else state, [len(values)]
    )
    if state.size and np.array_equal(
        np.delete(earlier_values, indices), np.delete(values, indices)
    ):
        stretches = stretches.reshape(-1, 1 + len(indices))
        return np.repeat(stretches[:, 1:], stretches[:, 0].astype(int), axis=0)
    return np.tile(values[indices], (model.spin_up_steps, 1))


def history_as_state(values: Array, forcings: Array) -> Array:
    """Return the state after a launch at `values`, whose `forcings` were (step, forcing)."""
    firsts = np.flatnonzero(np.append(True, np.diff(forcings, axis=0).any(axis=1)))
    lengths = np.diff(firsts, append=len(forcings))
    numbers = np.append(values, np.column_stack([lengths, forcings[firsts]]))
    return numbers.astype(_NUMBER_TYPE).view(np.int8)
