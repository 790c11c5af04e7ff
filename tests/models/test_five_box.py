"""The five-box models, against the equations of Pals et al. as `oracle.py` writes them."""

import numpy as np
import oracle
import pytest
import toys

from tipcal.models import BUILT_IN
from tipcal.models.ocean_boxes import PRESETS


@pytest.mark.parametrize("name", ["five_box", "five_box_original"])
@pytest.mark.parametrize("preset", PRESETS)
def test_steps_follow_appendix_e_and_conserve_salt_in_both_directions(name, preset):
    model = BUILT_IN[name]
    generator = np.random.default_rng(1)
    signs = set()
    for _ in range(40):
        changes = {"H": generator.uniform(-2, 2), "gamma": generator.uniform()}
        given = {**model.parameters, **PRESETS[preset], **changes}
        p = model.pack(np.array([given[key] for key in model.parameters]))
        x = generator.uniform(33, 37, 5)
        after = np.array(model.step(x, p))
        oracle_values = oracle.five_box_values(preset, **changes)
        expected = oracle.five_box_step(x, oracle_values, original=name.endswith("original"))
        np.testing.assert_allclose(after - x, expected - x, atol=2e-14)
        assert abs(oracle.volumes(p) @ (after - x)) < 1e-11
        signs.add(model.observe(x, p)[0] > 0)
    assert signs == {True, False}


def test_noise_conserves_salt_with_the_volumes_of_the_preset():
    _, simulator, _ = toys.at_rest("five_box", preset="hadgem2")
    volumes = oracle.volumes(oracle.five_box_values("hadgem2"))
    np.testing.assert_allclose(volumes @ simulator.noise, 0, atol=1e-18)


def test_famous_a_has_the_published_equilibrium():
    _, _, equilibrium = toys.at_rest("five_box")
    published = [17.1347, 35.0880, 35.6703, 34.4414, 34.6893, 34.5769]
    np.testing.assert_allclose(equilibrium.outputs, published, atol=6e-5)
    assert oracle.five_box_exact().eigenvalue == pytest.approx(0.998773, abs=1e-6)
