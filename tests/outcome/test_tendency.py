"""The range over which dx/dt is drawn for a model with one variable."""

import numpy as np
import pytest
import toys

from tipcal.outcome.tendency import tendencies


@pytest.mark.parametrize("roots", [(-1, 0, 1), (1, 0, -1), (288, 270, 230), (0, 2, 5)])
def test_the_range_shows_both_wells_and_little_else(roots):
    cubic = -np.poly(roots) / np.ptp(roots) ** 2
    values = dict(zip(["p1", "p2", "p3", "p4"], cubic, strict=True))
    study, simulator, equilibrium = toys.at_rest("double_well", set={**values, "x": roots[0]})
    positions, rates = tendencies(study, simulator, equilibrium, equilibrium)
    assert positions[0] < min(roots) < max(roots) < positions[-1]
    assert np.ptp(positions) < 2 * np.ptp(roots)
    np.testing.assert_allclose(rates[0], np.polyval(cubic, positions), atol=1e-8)
