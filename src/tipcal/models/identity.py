"""A built-in model's fingerprint, which is made from what it computes and not from its source."""

import random

import numpy as np

from tipcal.model.python import Model
from tipcal.model.watching import fingerprint
from tipcal.models import BUILT_IN

_TRIALS = 32  # enough for each of the five-box models' two directions of flow

_RELEASED = {
    "443af73d95e580f3": "60fd294945ae295d",  # double_well
    "5716fbd9743e606b": "ca723a39eb085119",  # five_box
    "d181e7493a2626f7": "9b5dd36f67609a57",  # five_box_original
}
"""While a model's numbers are those of tipcal 0.1, it keeps the fingerprint that it had there."""


def identity(name: str) -> str:
    own = fingerprint(_numbers(BUILT_IN[name]), [])
    return _RELEASED.get(own, own)


def _numbers(model: Model) -> list[object]:
    """Its values, and its answers at scattered states and parameters, to twelve digits."""
    draw = random.Random(0).random  # Python promises that this sequence never changes.

    def scattered(values: dict[str, float]) -> np.ndarray:
        return np.array([v * (0.9 + 0.2 * draw()) + 0.1 * draw() for v in values.values()])

    answers: list[float] = []
    for _ in range(_TRIALS):
        x, values = scattered(model.state), scattered(model.parameters)
        p = model.pack(values)
        answers += [*(model.step(x, p) - x), *(model.observe(x, p) if model.observe else ())]
        answers += model.noise_matrix(values, x).ravel().tolist()
    described = model.dt, model.parameters, model.state, model.observables, model.presets
    return [*described, [f"{answer:.11e}" for answer in answers]]
