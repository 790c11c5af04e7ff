from functools import cache

import numpy as np
import oracle
import pytest
import toys

import tipcal
from tipcal.notices import Code

ALONG = {"parameter": "H", "limit": 2}


@cache
def five_box_range(factor, salinities=None, q=0.005, least_gamma=None):
    bounds = oracle.five_box_bounds(1 / factor, factor)
    bounds["gamma"]["min"] = least_gamma or bounds["gamma"]["min"]
    hold = {"q": q} | dict(zip(oracle.SALINITIES, salinities or (), strict=False))
    settings = {"method": "direct", "goal": "range", "threshold": ALONG, "hold": hold}
    return toys.calibrate("five_box", bounds, **settings)[1]


HELD = (0.1,) * 5


@pytest.mark.parametrize(
    ("factor", "salinities", "ends", "kinds"),
    [
        (10, HELD, [0.19416, 0.44638], ["hopf", "fold"]),
        (2, None, [0.27588, 0.42855], ["hopf", "fold"]),
        (10, None, [0.07438, 0.72767], ["hopf", "hopf"]),
    ],
)
@pytest.mark.slow
def test_the_ranges_of_the_five_box_model(factor, salinities, ends, kinds):
    summary, start = five_box_range(factor, salinities), oracle.five_box_exact()
    assert summary["threshold_range"] == pytest.approx(ends, 5e-3)
    assert summary["model_steps"] < 6e4 < summary["confirmation_steps"]
    assert summary["parameters"] == summary["earliest"]["parameters"]
    for end, kind in zip((summary["earliest"], summary["latest"]), kinds, strict=True):
        assert (end["status"], end["threshold_kind"]) == ("converged", kind)
        assert end["threshold_confirmed"] and summary["before"]["threshold_confirmed"]
        assert all(hold["met"] for hold in end["holds"].values())
        assert abs(oracle.five_box_exact(**end["parameters"]).q - start.q) <= 0.005


@pytest.mark.parametrize("end", ["earliest", "latest"])
@pytest.mark.slow
def test_a_tighter_hold_narrows_the_range_as_foretold(end):
    first = five_box_range(10, HELD)[end]
    row = next(row for row in first["narrowing"] if "hold" in row)
    tighter = tuple(0.09 if name == row["hold"] else 0.1 for name in oracle.SALINITIES)
    moved = five_box_range(10, tighter)[end]["threshold"] - first["threshold"]
    assert row["shift"] == pytest.approx(moved, 0.1)


@pytest.mark.slow
def test_so_does_a_tighter_bound():
    first = five_box_range(10, HELD)["earliest"]
    row = next(row for row in first["narrowing"] if row.get("parameter") == "gamma")
    second = five_box_range(10, HELD, least_gamma=row["bound"])["earliest"]
    assert row["shift"] == pytest.approx(second["threshold"] - first["threshold"], 0.1)


def _shielded(x, p):
    """What slows it also shields it. Resting at 1 + u, it folds at H = (k / 2 − u)² / k³."""
    return (p.source - p.k * x[0] + (x[0] - 1) ** 2 + p.k**3 * p.H,)


@cache
def shielded():
    parameters = {"source": 0.5, "k": 0.5, "H": 0.0}
    return tipcal.Model(rhs=_shielded, dt=0.1, state={"x": 1.0}, parameters=parameters, noise=1e-5)


def search(**settings):
    bounds = {"source": {"min": 0.01, "max": 5}, "k": {"min": 0.25, "max": 1}}
    settings = {"method": "direct", "threshold": ALONG, "hold": {"x": 0.01}, **settings}
    return toys.calibrate(shielded(), bounds, **settings)[1]


@pytest.mark.parametrize(("method", "starts"), [("direct", 3), ("paired", 1)])
@pytest.mark.slow
def test_the_range_where_slower_recovery_means_later_tipping(method, starts):
    summary = search(goal="range", method=method, starts=starts)
    assert summary["threshold_range"] == pytest.approx([0.49**2, 0.135**2 / 0.25**3], 5e-3)
    assert summary["after"]["timescale"] < summary["before"]["timescale"]
    assert Code.AGAINST_GOAL not in toys.codes(summary)


def test_there_destabilizing_warns():
    summary = search()
    assert summary["after"]["threshold"] > summary["before"]["threshold"]
    assert "later" in toys.warning(summary, Code.AGAINST_GOAL)


@pytest.mark.parametrize("wanted", [0.3, 0.8])
def test_a_threshold_is_hit_from_either_side(wanted):
    summary = search(target={"threshold": wanted})
    assert summary["status"] == "target_reached"
    assert summary["after"]["threshold"] == pytest.approx(wanted, 1.5e-3)


def test_a_threshold_out_of_reach_is_not_claimed():
    summary = search(target={"threshold": 0.1})
    assert summary["status"] == "converged" and "but the target is 0.1" in summary["reason"]


def test_a_range_can_be_open_and_begin_without_a_threshold():
    summary = search(goal="range", threshold={"parameter": "H", "limit": 0.4})
    assert summary["before"]["threshold_kind"] == summary["latest"]["threshold_kind"] == "none"
    assert summary["threshold_range"] == [pytest.approx(0.49**2, 5e-3), None]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"goal": "range", "threshold": None}, "say along what"),
        ({"goal": "latest", "method": "paper"}, "autocorrelation alone"),
        ({"goal": "range", "target": {"threshold": 1}}, "does not go with"),
        ({"goal": "earliest", "threshold": {"parameter": "k", "limit": 2}}, "one of `parameters`"),
        ({"target": {"threshold": -1}}, "between 0 and the limit"),
        ({"threshold": {"parameter": "H", "limit": 0}}, "starts there"),
        ({"collapse": {"y": {"below": 0}}}, "collapse.y: the model has no observable 'y'"),
        ({"collapse": {"x": {}}}, "give a level"),
        ({"collapse": {"x": {"below": 2, "above": 1}}}, "every value is a collapse"),
        ({"collapse": {"x": {"below": 0}}, "threshold": None}, "collapse: say along what"),
        ({"threshold": {"parameter": "h", "limit": 1}}, "threshold.parameter"),
    ],
)
def test_what_cannot_be_asked(settings, cause):
    with pytest.raises(tipcal.TipcalError, match=cause):
        search(**settings)


@pytest.mark.parametrize(("count", "coupling"), [(2, 0.0), (2, -1e-3), (10, 0.0)])
@pytest.mark.slow
def test_the_earliest_of_several_tipping_elements_is_found_from_one_start(count, coupling):
    """Each element alone folds exactly where the forcing equals its parameter."""
    own, least = 2.5 + 1.5 * np.arange(count), np.linspace(2, 1.4, count)

    def rhs(x, p):
        return x - x**3 + 2 / 27**0.5 * p.H / np.array(p[:count]) + coupling * (x[::-1] + 1)

    parameters = {f"T{i}": value for i, value in enumerate(own)} | {"H": 0.0}
    model = tipcal.Model(
        rhs=toys.uncompilable(rhs), dt=0.2, state=[-1] * count, parameters=parameters, noise=1e-5
    )
    bounds = {f"T{i}": {"min": value, "max": 20} for i, value in enumerate(least)}
    along = {"parameter": "H", "limit": 4}
    summary = toys.calibrate(
        model, bounds, method="auto", hold={}, goal="earliest", threshold=along
    )[1]
    assert summary["status"] == "converged"
    assert summary["after"]["threshold"] == pytest.approx(1.4, 2e-3)
    assert Code.NO_EFFECT not in toys.codes(summary)
