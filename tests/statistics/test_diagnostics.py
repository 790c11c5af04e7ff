"""The hypothesis tests, against statsmodels and their nominal rates of rejection."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal
from statsmodels.stats.diagnostic import acorr_breusch_godfrey
from statsmodels.tsa import vector_ar

from tipcal import f_test, forecast_test, lagged, whiteness_test


@pytest.fixture(scope="module")
def lutkepohl():
    """West German investment, income and consumption to 1978, as growth rates."""
    lines = next(Path(vector_ar.__file__).parent.rglob("e1.dat")).read_text("latin-1").splitlines()
    rows = [line.split() for line in lines if line.strip() and line.split()[0].isdigit()]
    return np.diff(np.log(np.array([row for row in rows if len(row) == 3], float)), axis=0)[:75]


def autoregression(generator, steps, first=0.6, second=0.0):
    """Return two correlated AR(2) series, with these coefficients at lags one and two."""
    shocks = generator.normal(size=(steps + 50, 2)) @ [[1, 0.5], [0, 1]]
    return signal.lfilter([1], [1, -first, -second], shocks, axis=0)[50:] + 17


def rejection_rate(test, trials=1500):
    generator = np.random.default_rng(0)
    return np.mean([test(generator).p_value < 0.05 for _ in range(trials)])


def test_f_test_agrees_with_statsmodels_on_granger_causality_in_a_var2(lutkepohl):
    targets, regressors = lagged(lutkepohl, 2)
    ours = f_test(targets[:, 1:], regressors, [0, 3])
    theirs = sm.tsa.VAR(lutkepohl).fit(2).test_causality([1, 2], 0, kind="f")
    assert ours.statistic == pytest.approx(theirs.test_statistic, rel=1e-9)
    assert ours.freedom == (4, 66)


def test_f_test_agrees_with_ols(lutkepohl):
    targets, regressors = lagged(lutkepohl, 2)
    for intercept in (True, False):
        design = sm.add_constant(regressors, prepend=False) if intercept else regressors
        theirs = sm.OLS(targets[:, 2], design).fit().f_test(np.eye(design.shape[1])[[1, 4]])
        ours = f_test(targets[:, 2], regressors, [1, 4], intercept)
        assert (ours.statistic, ours.p_value) == pytest.approx((theirs.fvalue, theirs.pvalue))


def test_whiteness_agrees_with_breusch_godfrey(lutkepohl):
    targets, regressors = lagged(lutkepohl, 2)
    theirs = acorr_breusch_godfrey(sm.OLS(targets[:, 0], sm.add_constant(regressors)).fit(), 4)
    ours = whiteness_test(targets[:, 0], regressors, 4)
    assert (ours.statistic, ours.p_value) == pytest.approx(tuple(theirs)[:2])


@pytest.mark.parametrize("lags", [1, 4])
def test_whiteness_of_several_variables_agrees_with_the_auxiliary_regression(lutkepohl, lags):
    targets, regressors = lagged(lutkepohl, 2)
    residuals = np.asarray(sm.tsa.VAR(lutkepohl).fit(2).resid)
    earlier = sm.tsa.lagmat(residuals, lags, trim="forward")
    design = sm.add_constant(np.hstack([regressors, earlier]))
    unexplained = residuals - design @ np.linalg.lstsq(design, residuals)[0]
    expected = 73 * (
        3 - np.trace(np.linalg.solve(residuals.T @ residuals, unexplained.T @ unexplained))
    )
    ours = whiteness_test(targets, regressors, lags)
    assert ours.statistic == pytest.approx(expected)
    assert ours.freedom == (9 * lags,)


def test_the_forecast_statistic_uses_the_forecast_covariance_of_statsmodels(lutkepohl):
    targets, regressors = lagged(lutkepohl, 2)
    fit = sm.tsa.VAR(lutkepohl[:62]).fit(2)
    errors = [lutkepohl[t] - fit.forecast(lutkepohl[t - 2 : t], 1)[0] for t in range(62, 75)]
    with pytest.warns(Warning, match="parameter uncertainty"):
        covariance = fit.forecast_cov(1, method="auto")[0]
    expected = sum(error @ np.linalg.solve(covariance, error) for error in errors)
    ours = forecast_test(targets[:60], regressors[:60], targets[60:], regressors[60:])
    assert ours.statistic == pytest.approx(expected)


@pytest.mark.parametrize(("effect", "low", "high"), [(0, 0.035, 0.065), (0.25, 0.95, 1)])
def test_f_test_has_its_size_and_power(effect, low, high):
    def trial(generator):
        targets, regressors = lagged(autoregression(generator, 300))
        driver = generator.normal(size=(len(targets), 1))
        return f_test(targets + effect * driver, np.hstack([regressors, driver]), [2])

    assert low <= rejection_rate(trial) <= high


@pytest.mark.parametrize(
    ("held_out", "later", "low", "high"),
    [(20, 0.6, 0.035, 0.065), (400, 0.6, 0.035, 0.065), (100, -0.3, 0.95, 1)],
)
def test_forecast_test_has_its_size_and_power(held_out, later, low, high):
    def trial(generator):
        old, new = autoregression(generator, 400), autoregression(generator, held_out, later)
        return forecast_test(*lagged(old), *lagged(new))

    assert low <= rejection_rate(trial) <= high


@pytest.mark.parametrize(
    ("second", "order", "low", "high"),
    [(0, 1, 0.035, 0.065), (0.3, 2, 0.035, 0.065), (0.3, 1, 0.95, 1)],
)
def test_whiteness_test_has_its_size_and_power(second, order, low, high):
    def trial(generator):
        return whiteness_test(*lagged(autoregression(generator, 400, 0.5, second), order), lags=3)

    assert low <= rejection_rate(trial) <= high


def test_a_trifling_departure_has_a_tiny_p_value_and_a_tiny_effect():
    result = whiteness_test(*lagged(autoregression(np.random.default_rng(0), 10**6, 0.5, 0.01)))
    assert result.p_value < 1e-10
    assert result.effect == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: f_test(x, x[1:], [0]), "samples of targets"),
        (lambda x: f_test(x[1:], x[:-1], [2]), "columns from 0 to 1"),
        (lambda x: f_test(x[1:], x[:-1, [0, 0]], [0]), "collinear"),
        (lambda x: whiteness_test(x[1:], x[:-1], 40), "cannot test"),
        (lambda x: whiteness_test(x * np.nan, x), "NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(autoregression(np.random.default_rng(0), 50))
