import numpy as np
import oracle
import pytest
import toys
import yaml
from scipy import optimize

import tipcal
from tipcal.notices import Code


@pytest.fixture
def example(root, monkeypatch):
    monkeypatch.chdir(root)

    def run(name, **changes):
        (settings,) = yaml.safe_load((root / "examples" / f"{name}.yaml").read_text())[
            "studies"
        ].values()
        kept = {key: value for key, value in (settings | changes).items() if value is not None}
        return toys.calibrate(**kept)[1]

    return run


def assert_slower_with_holds_met(summary):
    assert summary["after"]["timescale_interval"][0] > summary["before"]["timescale_interval"][1]
    assert all(hold["met"] for hold in summary["holds"].values())


def test_green_sahara_tips_sooner(example):
    summary = example("green_sahara")
    assert_slower_with_holds_met(summary)
    assert summary["before"]["collapse"] < summary["after"]["collapse"] < 0
    assert Code.NOT_COMPILED not in toys.codes(summary)


def test_the_energy_balance_model_is_compiled_and_slowed(example):
    summary = example("energy_balance", iterations=2, sweep=None)
    assert_slower_with_holds_met(summary)
    assert Code.NOT_COMPILED not in toys.codes(summary)


@pytest.mark.filterwarnings("ignore:Cannot import")
def test_the_climlab_column_is_slowed(example):
    pytest.importorskip("climlab")
    summary = example("climlab_column", iterations=1, check={"replicates": 4})
    assert_slower_with_holds_met(summary)
    assert Code.NOT_COMPILED in toys.codes(summary)


@pytest.mark.slow
def test_the_cascade_tips_in_order_under_the_high_pathway_alone(example):
    found = example("cascade", parameters=[], goal=None)["scenarios"]
    assert [each["before"]["fate"] for each in found.values()] == ["safe", "safe", "collapsed"]
    ice, ocean, forest = found["high"]["before"]["collapse_times"].values()
    assert found["high"]["before"]["last_safe_time"] < ice < ocean < forest


def _stommel(x, p):
    return (x[0] + 0.02 * (p.freshwater - x[0] * (p.mixing + p.advection * (1 - x[0]) ** 2)),)


def test_one_model_reaches_one_optimum_compiled_plain_and_in_fortran(example, noisy_fortran):
    start = {"freshwater": 0.9, "mixing": 1.0, "advection": 6.2}
    y = optimize.brentq(lambda y: 0.9 - y * (1 + 6.2 * (1 - y) ** 2), 0, 0.3)
    # With y held, the rate and the freshwater are both linear in the other two parameters.
    weights = np.array([[1, (1 - y) * (1 - 3 * y)], [y, y * (1 - y) ** 2]])
    limits = {"A_ub": [weights[1], -weights[1]], "b_ub": [2, -0.5], "bounds": [(0.5, 2), (3, 12)]}
    best = optimize.linprog(weights[0], **limits)

    python = [
        tipcal.Model(step, dt=0.02, state={"y": 0.2}, parameters=start, noise=1e-4)
        for step in (_stommel, toys.uncompilable(_stommel))
    ]
    for model in [*python, str(noisy_fortran / "model.py")]:
        summary = example("noisy_fortran", model=model)
        assert summary["method"] == ("direct" if model in python else "paired")
        found, after = summary["parameters"], summary["after"]
        np.testing.assert_allclose([found["mixing"], found["advection"]], best.x, rtol=5e-3)
        assert abs(1 - 0.02 * best.fun - after["eigenvalue"]) < 3 * after["eigenvalue_error"] + 2e-5


@pytest.mark.slow
def test_the_five_box_program_is_calibrated_without_noise(example, fortran_example):
    summary = example("fortran", model=str(fortran_example / "model.py"), threshold=None)
    before, after = (oracle.five_box_kicked(10, **p) for p in ({}, summary["parameters"]))
    # For a step of 0.1 years, the eigenvalue is 0.999609 at the start and 0.999789 at the optimum.
    gain = np.log(oracle.five_box_kicked(**summary["parameters"]).timescale / 0.1 * (1 - 0.999609))
    assert gain > 0.99 * np.log((1 - 0.999609) / (1 - 0.999789))
    assert abs(after.q - before.q) <= 0.005
    for name, exact in (("before", before), ("after", after)):
        low, high = summary[name]["timescale_interval"]
        assert low < exact.timescale < high < 1.05 * low
    assert (summary["method"], summary["status"]) == ("pulse", "converged")
    assert summary["launches"] <= 250 and summary["model_steps"] <= 2e5


def test_the_five_box_programs_threshold_is_bracketed(example, fortran_example):
    model = str(fortran_example / "model.py")
    found = example("fortran", model=model, iterations=0)["before"]
    low, high = found["threshold_bracket"]
    assert found["threshold_kind"] == "hopf" and low < 0.3657 < high < 1.02 * low
    with pytest.raises(tipcal.TipcalError, match="say what counts as tipped"):
        example("fortran", model=model, goal="range")
