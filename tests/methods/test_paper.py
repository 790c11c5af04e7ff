"""The method of Pals et al., against their published results, statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
import toys
import yaml
from scipy import optimize

import tipcal
from tipcal.api.studies import make_study
from tipcal.methods.paper.fit import regress_parameter_effects, variance_of_sum
from tipcal.methods.paper.step import UpdateProblem, penalised_step, projection_step
from tipcal.notices import Code
from tipcal.records.base import Record
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import VariedRun
from tipcal.stages.graph import StudyGraph
from tipcal.stages.perform import perform

NO_BOUNDS = np.full(4, -np.inf), np.full(4, np.inf)


def first_iteration(model, parameters, **settings) -> dict[str, Record]:
    """Return each stage's record from the first iteration of a study without safeguards."""
    study = make_study(model, parameters, method="paper", safeguards=False, **settings)
    graph = StudyGraph(study)
    records = {}
    for job in graph.iteration(1, 1):
        given = {name: [records[name]] for name in graph.needs(job)}
        records[job.stage] = perform(job, given, study, lambda: simulator_for(study.setup), print)
    return records


def published(root, name):
    """Return the settings of one of the paper's experiments."""
    return yaml.safe_load((root / "examples" / "paper.yaml").read_text())["studies"][name]


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_the_double_well_ends_where_the_paper_does(root, seed):
    history, summary = toys.calibrate(**published(root, "double_well"), seed=seed)
    np.testing.assert_allclose(history.parameter_value[18], [-0.4, 0.2, 0.8, -0.6], atol=0.01)
    assert -0.003 < (summary["after"]["eigenvalue"] - 1) / 1e-3 < 0


def test_five_box_amplitudes_are_the_papers_within_one_doubling(root):
    settings = published(root, "five_box")
    run_settings = {key: settings[key] for key in ("fixed_run", "noise")}
    noise = first_iteration("five_box", settings["parameters"], **run_settings)["noise"]
    assert np.abs(np.log2(noise.amplitude / [0.020, 5.243, 0.328, 0.082, 2.621])).max() < 1.05


def test_the_difference_regression_agrees_with_statsmodels():
    study, simulator, equilibrium = toys.at_rest(toys.two_pools(), observables=["quick"])
    indices = np.arange(2)
    amplitudes = np.array([1e-3, 2e-3])
    run = VariedRun(
        simulator, equilibrium, study.columns, Stream(0), indices, amplitudes, 0.8, None, np.inf
    )
    fit = regress_parameter_effects(run.extend(2000)[0], 1)
    before = np.append(equilibrium.outputs[0], run.series[:-1, 0])
    change = run.series[:, 1:] - equilibrium.values[:2]
    design = np.hstack([change, (before - equilibrium.outputs[0])[:, None] * change])
    reference = sm.OLS(change[:, 0] - change[:, 1] * before, design).fit()
    np.testing.assert_allclose(
        fit.coefficients[0] / np.tile(amplitudes, 2), reference.params, atol=1e-7
    )


def test_errors_and_the_variance_of_their_sum_agree_with_statsmodels():
    generator = np.random.default_rng(0)
    amplitudes = np.array([0.5, 3.0])
    # o is the observable's anomaly, and w has two correlated parameters' anomalies.
    o = generator.normal(size=(300, 1))
    w = generator.normal(size=(300, 2)) @ [[1, 0.8], [0, 1]]
    difference = w[:, :1] * o + generator.normal(size=(300, 1))
    rows = np.hstack([np.ones((300, 1)), o, w, o * w, difference])
    fit = regress_parameter_effects(rows.T @ rows, 1)
    reference = sm.OLS(difference, np.hstack([w * amplitudes, o * w * amplitudes])).fit()
    np.testing.assert_allclose(fit.standard_errors[0] / np.tile(amplitudes, 2), reference.bse)
    assert variance_of_sum(fit, amplitudes) == pytest.approx(reference.cov_params()[2:, 2:].sum())


@pytest.mark.slow
def test_the_second_order_model_of_an_oscillator_matches_its_closed_form():
    fit = first_iteration(toys.spiral(), ["radius", "angle", "centre"])["second_order_fit"]
    rotation = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    np.testing.assert_allclose(fit.A_op[..., 0], rotation, atol=0.03)
    np.testing.assert_allclose(fit.A_op[..., 1], 0.9 * rotation @ [[0, -1], [1, 0]], atol=0.03)
    np.testing.assert_allclose(fit.eigenvalue_sensitivity[:2], [1, 0], atol=0.03)
    np.testing.assert_allclose(fit.mean_sensitivity, [[0, 0, 1], [0, 0, 0]], atol=0.01)


@pytest.mark.slow
def test_the_papers_coefficients_and_their_errors_cover_the_truth():
    truths = {"mu": 0, "A_o": 1, "A_p": [1, 0], "A_op": [0, -1]}
    covered = []
    for seed in range(120):
        run = {"steps": 20_000, "denoise": False}
        fit = first_iteration(toys.relaxation(), ["source", "rate"], seed=seed, fixed_run=run)[
            "second_order_fit"
        ]
        for name in ("A_p", "A_op"):
            np.testing.assert_allclose(getattr(fit, name).ravel(), truths[name], atol=1e-5)
        covered.append(
            [
                abs(getattr(fit, k) - truths[k]).item() < 1.96 * getattr(fit, f"{k}_error").item()
                for k in ("mu", "A_o")
            ]
        )
    assert (np.abs(np.mean(covered, axis=0) - 0.95) < 0.045).all()


@pytest.mark.parametrize("criterion", ["standard_errors", "f_test"])
@pytest.mark.parametrize("mode", ["joint", "per_parameter"])
@pytest.mark.slow
def test_noise_calibration_tells_a_parameter_without_influence(criterion, mode):
    settings = {"criterion": criterion, "mode": mode, "standard_errors": 5}
    records = first_iteration(toys.relaxation(), ["source", "rate", "idle"], noise=settings)
    assert records["noise"].significant.tolist() == [True, True, False]
    assert records["second_order_fit"].f_p_value[:2].max() < 1e-10


def random_problem(seed):
    generator = np.random.default_rng(seed)
    first, second = generator.normal(size=(2, 4, 4))
    return UpdateProblem(
        constraint_matrix=generator.normal(size=(1, 4)),
        constraint_target=np.array([0.01]),
        gradient=generator.normal(size=4),
        constraint_covariance=first @ first.T,
        gradient_covariance=second @ second.T,
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_is_the_papers_formula(seed):
    problem = random_problem(seed)
    n = problem.constraint_matrix[0]
    v = problem.gradient
    onto = problem.constraint_target * n / (n @ n)
    along = v - (v @ n) / (n @ n) * n
    for decay_rate in (1.0, 0.05):
        length = min(0.05 / np.abs(along).max(), (decay_rate - v @ onto) / (2 * v @ along))
        step = projection_step(problem, np.full(4, 0.05), NO_BOUNDS, decay_rate / 2, max_move=1)
        np.testing.assert_allclose(step, onto + length * along, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_penalised_step_maximises_the_papers_objective_within_its_length(seed):
    problem = random_problem(seed)
    units = np.array([1, 2, 0.5, 1.0])

    def loss(d):
        misses = 50 * np.sum((problem.constraint_matrix @ d - problem.constraint_target) ** 2)
        uncertainty = d @ (3 * problem.constraint_covariance + problem.gradient_covariance) @ d
        return -problem.gradient @ d + misses + uncertainty

    free = penalised_step(problem, units, NO_BOUNDS, np.inf, 100, (50, 3, 1))
    np.testing.assert_allclose(free, optimize.minimize(loss, np.zeros(4)).x, atol=1e-5)
    length = 0.2 * np.linalg.norm(free / units)
    short = penalised_step(problem, units, NO_BOUNDS, np.inf, length, (50, 3, 1))
    assert length / 2 <= np.linalg.norm(short / units) <= length
    bounds = -np.abs(free) / 3, np.abs(free) / 3
    bounded = penalised_step(problem, units, bounds, np.inf, 100, (50, 3, 1))
    assert (np.abs(bounded) < bounds[1]).all()


def _shifted(x, p):
    return (x[0] + p.shift,)


@pytest.mark.slow
def test_an_observable_that_depends_on_a_parameter_itself_is_kept():
    relaxation = toys.relaxation()
    parameters = {**relaxation.parameters, "shift": 1.0}
    model = tipcal.Model(
        relaxation.step,
        dt=1,
        state=[2],
        parameters=parameters,
        noise=1e-4,
        observe=_shifted,
        observables=["y"],
    )
    bounds = {"rate": {"min": 0.025}, "shift": None}
    _, summary = toys.calibrate(model, bounds, method="paper", safeguards=False, iterations=12)
    assert summary["parameters"] == pytest.approx({"rate": 0.025, "shift": -1}, rel=0.01)


def test_hidden_slow_state_is_warned_of_once_and_only_when_it_is_there():
    settings = {"method": "paper", "iterations": 2}
    _, one_observed = toys.calibrate(
        toys.two_pools(), ["source", "fast"], observables=["quick"], **settings
    )
    _, both_observed = toys.calibrate(toys.two_pools(), ["source", "fast"], **settings)
    assert toys.codes(one_observed).count(Code.HIDDEN_STATE) == 1
    assert both_observed["warnings"] == []
