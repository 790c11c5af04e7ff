"""The fingerprint of a built-in model: a hash that stored results carry, to tell if they are stale.

It is made from the numbers that the model computes, and not from its source. So the source may be
edited without making any results out of date. What is hashed here must never change.
"""

import random

import numpy as np

from tipcal.model.python import Model
from tipcal.model.watching import fingerprint
from tipcal.models import BUILT_IN

_SAMPLE_POINTS = 32
"""The model is evaluated at this many random points. That is enough to include both directions of
the five-box models' overturning."""

_STORED_FINGERPRINTS = {
    "443af73d95e580f3": "60fd294945ae295d",  # double_well
    "5716fbd9743e606b": "ca723a39eb085119",  # five_box
    "d181e7493a2626f7": "9b5dd36f67609a57",  # five_box_original
}
"""For the hash of each model's numbers, the fingerprint that its stored results carry, which is a
hash of source files. A model keeps that fingerprint for as long as its numbers stay the same."""


def built_in_fingerprint(name: str) -> str:
    """Return the fingerprint of the built-in model `name`."""
    hash_of_numbers = fingerprint(_sampled_behaviour(BUILT_IN[name]), [])
    return _STORED_FINGERPRINTS.get(hash_of_numbers, hash_of_numbers)


def _sampled_behaviour(model: Model) -> list[object]:
    """Return the model's default values, and its step, observables and noise at random points.

    The latter are rounded to twelve digits, so that rounding errors seldom change them.
    """
    uniform = random.Random(0).random  # Python promises that this sequence never changes.

    def perturbed(defaults: dict[str, float]) -> np.ndarray:
        """Return the values, each scaled by up to ±10 % and shifted by up to 0.1."""
        return np.array(
            [value * (0.9 + 0.2 * uniform()) + 0.1 * uniform() for value in defaults.values()]
        )

    results: list[float] = []
    for _ in range(_SAMPLE_POINTS):
        state = perturbed(model.state)
        parameter_values = perturbed(model.parameters)
        p = model.pack(parameter_values)
        results.extend(model.step(state, p) - state)
        if model.observe:
            results.extend(model.observe(state, p))
        results.extend(model.noise_matrix(parameter_values, state).ravel().tolist())
    defaults = model.dt, model.parameters, model.state, model.observables, model.presets
    return [*defaults, [f"{result:.11e}" for result in results]]
