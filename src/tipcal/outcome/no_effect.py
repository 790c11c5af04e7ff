"""Finding tuned parameters that have no effect, or that act in steps.

Each parameter is changed in turn, and a run is compared with one at unchanged parameters and with
the same noise. The parameter has no effect if all outputs agree to the last bit. Stored results
call such a parameter `idle`.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.notices import Code, Notice
from tipcal.search.trust_region import MAX_RADIUS
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

_SCREENING_STEPS = 4
"""If the model's state is visible, runs of this length come first, since nearly any parameter
changes the state at once. This affects only the cost: what they miss is tried in a longer run."""

_TRIAL_CHANGE = 0.1
"""Each parameter is changed by this many e-foldings, which is about 10 %. A far smaller change
could be lost to rounding, and a far larger one could make the model fail."""
_SMALL_CHANGE = 1e-3
"""A parameter acts in steps if a change of this many e-foldings has no effect, and a large one has.
It is about the longest offset from which a slope is taken."""


def parameters_without_effect(
    study: Study,
    simulator: Simulator,
    equilibria: Sequence[Equilibrium],
    recovery_steps: float,
    known_to_act: Array | None = None,
    disturbance: Array | float = 0.0,
    change: float = _TRIAL_CHANGE,
) -> Array:
    """Return a mask of the tuned parameters that change no output in runs from `equilibria`.

    The runs last for `recovery_steps`, the model's recovery time. Parameters in the mask
    `known_to_act` are not tried. Exactly at equilibrium, a parameter that only sets the speed of
    recovery has no effect. So the runs have noise, and `disturbance` is added to the vector of all
    parameter values. Each parameter changes by `change` e-foldings.
    """
    parameter_count = len(study.free_indices)
    all_outputs = np.arange(len(study.model.outputs))
    starting_values = study.values[study.free_indices]
    scales = np.where(starting_values == 0, 1, np.abs(starting_values))
    space = study.space(scales)

    def run(equilibrium: Equilibrium, parameter_values: Array, steps: int) -> Array | None:
        """Return all outputs of a run, always with the same noise, or None if the model fails."""
        simulator.start_run()
        disturbed = parameter_values + disturbance
        noise = Stream(0, "idle")
        try:
            return simulator.run(equilibrium.state, disturbed, steps, all_outputs, noise).series
        except ModelFailure:
            return None

    no_effect = np.ones(parameter_count, bool) if known_to_act is None else ~known_to_act
    changes = np.full(parameter_count, change)
    for steps in _run_lengths(simulator, recovery_steps):
        for equilibrium in equilibria:
            if not no_effect.any():
                return no_effect
            control = run(equilibrium, equilibrium.values, steps)
            offsets = space.offsets_within_bounds(equilibrium.values, changes)
            for i in np.flatnonzero(no_effect):
                changed_values = space.moved(equilibrium.values, space.single_step(i, offsets[i]))
                trial = run(equilibrium, changed_values, steps)
                no_effect[i] = (
                    control is not None and trial is not None and np.array_equal(control, trial)
                )
    return no_effect


def parameters_that_act_in_steps(
    study: Study, simulator: Simulator, equilibria: Sequence[Equilibrium], recovery_steps: float
) -> Array:
    """Return a mask of the tuned parameters that act only if they change by much, such as counts.

    A program is not tested, since that would launch it once more for each parameter.
    """
    in_steps = np.zeros(len(study.free_indices), bool)
    for equilibrium in equilibria if simulator.has_visible_state else ():
        without_effect = partial(
            parameters_without_effect, study, simulator, [equilibrium], recovery_steps
        )
        is_flat = without_effect(change=_SMALL_CHANGE)
        in_steps |= is_flat & ~without_effect(known_to_act=~is_flat, change=MAX_RADIUS)
    return in_steps


def describe_steps(study: Study, in_steps: Array) -> Notice:
    """Return the warning about the tuned parameters in the mask `in_steps`."""
    names = ", ".join(study.parameters[i] for i in np.flatnonzero(in_steps))
    return Code.ACTS_IN_STEPS.notice(
        f"A small change of {names} changes nothing, but a large one does: it acts in steps, or "
        "only over a part of its range. Slopes cannot guide the search there, so the result need "
        "not be the optimum. To be sure, fix it with `set` at each of its values in turn."
    )


def _run_lengths(simulator: Simulator, recovery_steps: float) -> list[int]:
    """Return the lengths in steps of the runs to try, the cheapest first."""
    # Even in a model that recovers at once, an effect may need some steps to reach an output.
    full_length = int(np.clip(recovery_steps, 32, simulator.chunk_steps))
    return [_SCREENING_STEPS, full_length] if simulator.has_visible_state else [full_length]


def without_effect_under_forcing(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    recovery_steps: float,
    candidates: Array,
) -> Array:
    """Return a mask of those `candidates` that have no effect under strong forcing either.

    The forcing is the parameter along which the study looks for a tipping point. It is set to the
    limit of that search, since a parameter may act only when the forcing is not zero.
    """
    assert study.threshold is not None
    forcing_index = study.forcing_index
    to_limit = np.zeros(len(equilibrium.values))
    to_limit[forcing_index] = study.threshold.limit - equilibrium.values[forcing_index]
    return parameters_without_effect(
        study,
        simulator,
        [equilibrium],
        recovery_steps,
        known_to_act=~candidates,
        disturbance=to_limit,
    )


def describe_no_effect(study: Study, no_effect: Array) -> Notice:
    """Return the warning about the tuned parameters in the mask `no_effect`."""
    names = ", ".join(study.parameters[i] for i in np.flatnonzero(no_effect))
    return Code.NO_EFFECT.notice(
        f"Changing {names} changes nothing in short runs from the equilibrium: the output stays "
        "the same to the last digit. It may act only in other states, or the model may not read it."
    )
