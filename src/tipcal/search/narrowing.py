"""What a tighter hold or bound would take from a threshold, by the programme's multipliers.

Where holds depend on each other the multipliers are not unique, so the programme is solved again.
"""

import numpy as np

from tipcal.arrays import Array
from tipcal.records.iteration import Narrowing, Point
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Slopes, best_step
from tipcal.search.parameter_space import ParameterSpace

TIGHTER = 0.1
"""Of a tolerance; and for a bound, in e-foldings."""
_ROOM = 0.5  # e-foldings in which the other parameters may make up for it
_MISS_PRICE = 1e3  # so high that a hold is missed only if it cannot be met


def narrowing(
    slopes: Slopes, sign: float, holds: Holds, space: ParameterSpace, point: Point, way: float
) -> Narrowing:
    """`way` leads from the forcing's own value to the threshold."""
    gains, leads = slopes.gains(sign)
    values, count = point.equilibrium.values, len(space.free)
    residual, (down, up) = holds.residual_at(point), space.step_bounds(values)
    jacobian, band = slopes.bands(holds, residual)

    def best(band: Array, moved: Array) -> float:
        """From where a bound has `moved` the parameters; NaN if the holds cannot be met."""
        room = (
            np.where(moved > 0, 0, down - moved).clip(-_ROOM),
            np.where(moved < 0, 0, up - moved).clip(None, _ROOM),
        )
        ahead, start = leads + gains @ moved, residual + jacobian @ moved
        step = best_step(gains, np.zeros(count), room, jacobian, start, band, ahead, _MISS_PRICE)
        met = (np.abs(start + jacobian @ step) <= band + 1e-6).all()
        return float((ahead + gains @ step).min()) if met else np.nan

    still, inward = np.zeros(count), np.zeros(count)
    for i, side in space.bounds_met(values).items():
        inward[i] = np.clip(TIGHTER if side == "min" else -TIGHTER, down[i], up[i])
    now = best(band, still)
    by_hold = [best(band * (1 - TIGHTER * row), still) for row in np.eye(len(band))]
    by_bound = [
        best(band, space.single_step(i, move)) if move else now for i, move in enumerate(inward)
    ]
    holds_shift, bounds_shift = (
        way * np.expm1(sign * (now - np.array(each))) for each in (by_hold, by_bound)
    )
    return Narrowing(
        by_hold=holds_shift, by_bound=bounds_shift, bound=space.moved(values, inward)[space.free]
    )
