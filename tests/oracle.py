"""Independent answers: the five-box equations as printed, and exact eigenvalues from Jacobians.

Nothing here uses tipcal's simulation or statistics. The benchmarks score against it too.
"""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize, signal

from tipcal.models.ocean_boxes import PRESETS

FREE = ["gamma", "eta", "K_N", "K_S", "K_IP"]
SALINITIES = ["S_N", "S_T", "S_S", "S_IP", "S_B"]


def five_box_values(preset="famous_a", **changes):
    return SimpleNamespace(**{**PRESETS[preset], "H": 0.0, "S_0": 0.035, **changes})


def volumes(p):
    return np.array([p.V_N, p.V_T, p.V_S, p.V_IP, p.V_B])


def overturning(s, p):
    gain = 10 * p.lam / (1 + 0.1 * p.lam * 0.12 * p.mu)
    return gain * (0.12 * (p.T_S - p.T_0) + 0.79 * (s[0] - s[2]))


def five_box_step(s, p, original=False):
    """App. E, term by term."""
    n, t, so, ip, b = s
    q, g, r = overturning(s, p), p.gamma, p.S_0
    fluxes = np.array([p.F_N, p.F_T, p.F_S, p.F_IP]) + p.H * np.array([p.A_N, p.A_T, p.A_S, p.A_IP])
    fn, ft, fs, fi = 0 * fluxes if original else fluxes
    mix = g * so + (1 - g) * ip
    south = p.K_IP * (ip - so) + p.K_S * (t - so) + p.eta * (b - so) + fs * r - fs * so
    tropic = p.K_S * (so - t) + p.K_N * (n - t) + ft * r
    pacific = p.K_IP * (so - ip) + fi * r - fi * ip
    if np.real(q) >= 0:
        change = [
            q * (t - n) + p.K_N * (t - n) + fn * r - fn * n,
            q * (mix - t) + tropic + fn * mix + fs * so + fi * ip,
            q * g * (b - so) + south + g * fn * (b - so),
            q * (1 - g) * (b - ip) + pacific + (1 - g) * fn * (b - ip),
            q * (n - b) + p.eta * (so - b) + fn * (n - b),
        ]
    else:
        change = [
            -q * (b - n) + p.K_N * (t - n) + fn * r + (ft + fs + fi) * b,
            -q * (n - t) + tropic - ft * t,
            -q * g * (t - so) + south + g * ft * (t - so),
            -q * (1 - g) * (t - ip) + pacific + (1 - g) * ft * (t - ip),
            -q * (mix - b) + (p.eta + fs) * (so - b) + ft * (mix - b) + fi * (ip - b),
        ]
    change = np.array(change) - (35 * np.append(fluxes, 0) if original else 0)
    return s + 0.1 * 365.25 * 86400 * 1e-10 * change / volumes(p)


def jacobian(function, x):
    """By complex steps, which are exact to rounding."""
    return np.array([np.imag(function(x + 1e-30j * unit)) for unit in np.eye(len(x))]).T / 1e-30


def lag_one(matrix, noise, readout):
    """The VAR(1) matrix and the covariance of `readout @ x`."""
    covariance = linalg.solve_discrete_lyapunov(matrix, noise @ noise.T)
    own = readout @ covariance @ readout.T
    return readout @ matrix @ covariance @ readout.T @ np.linalg.inv(own), own


def five_box_exact(preset="famous_a", **changes):
    """The eigenvalue, q, its standard deviation and the salinities at the strong equilibrium."""
    direct = _solve(five_box_values(preset, **changes))
    if direct.stable and direct.q > 0:
        return direct
    # Newton's method found another branch. Follow the right one from the preset.
    found = _solve(five_box_values(preset))
    for share in np.linspace(0, 1, 13)[1:]:
        partly = {k: PRESETS[preset][k] ** (1 - share) * v**share for k, v in changes.items()}
        found = _solve(five_box_values(preset, **partly), found.salinities)
    return found


def _solve(p, guess=None):
    start, v = np.array([getattr(p, name) for name in SALINITIES]), volumes(p)

    def whole(s):
        return np.append(s, (v @ start - v[:4] @ s) / v[4])

    def step(s):
        return five_box_step(whole(s), p)[:4]

    s = (start if guess is None else guess)[:4]
    for _ in range(15):
        s = s - np.linalg.solve(jacobian(step, s) - np.eye(4), step(s) - s)
        if np.abs(step(s) - s).max() < 3e-14:
            break
    dynamics, readout = jacobian(step, s), jacobian(lambda s: np.array([overturning(s, p)]), s)
    matrix, variance = lag_one(dynamics, np.diag(1e-4 * 0.1**0.5 / v[:4]), readout)
    return SimpleNamespace(
        eigenvalue=matrix[0, 0],
        q=overturning(s, p),
        std=np.sqrt(abs(variance[0, 0])),
        salinities=whole(s),
        state_space=(dynamics, np.diag(1e-4 * 0.1**0.5 / v[:4]), readout),
        stable=np.abs(np.linalg.eigvals(dynamics)).max() < 1 and np.abs(step(s) - s).max() < 1e-12,
    )


def five_box_bifurcation(**changes):
    """The hosing at which the strong equilibrium stops being stable, by halving the step in H."""
    hosing, step, salinities = 0.0, 0.01, five_box_exact(**changes).salinities
    while step > 1e-5:
        found = _solve(five_box_values(H=hosing + step, **changes), salinities)
        if found.stable and found.q > 0:
            hosing, salinities = hosing + step, found.salinities
        else:
            step /= 2
    return hosing


TWIN = {"gamma": 0.2, "eta": 45.0, "K_N": 2.0, "K_S": 4.5, "K_IP": 55.0}


def hosing_run(seed):
    """Year, hosing and annual mean q of 400 years, with noise in the hosing and on q."""
    generator = np.random.default_rng(seed)
    years = np.arange(-400, 400)  # The first half lets the noise build up.
    hosing = np.where((years >= 100) & (years < 200), 0.3, 0.0)
    p, salinities, means = five_box_values(**TWIN), five_box_exact(**TWIN).salinities, []
    for noisy_hosing in hosing + 0.25 * generator.normal(size=len(years)):
        p.H, q = noisy_hosing, [overturning(salinities, p)]
        for _ in range(10):
            salinities = five_box_step(salinities, p)
            q.append(overturning(salinities, p))
        means.append(np.trapezoid(q) / 10)
    return np.c_[years, hosing, means + generator.normal(size=len(years))][years >= 0]


def five_box_bounds(low, high, preset="famous_a"):
    """As in a config: each free parameter from `low` to `high` times its value."""
    bounds = {k: {"min": low * PRESETS[preset][k], "max": high * PRESETS[preset][k]} for k in FREE}
    bounds["gamma"]["max"] = min(bounds["gamma"]["max"], 1.0)
    return bounds


def five_box_optimum(
    bounds, q_tolerance, salt_tolerance=None, preset="famous_a", sign=1, starts=12
):
    """The best eigenvalue that SLSQP finds on the exact problem, from several starts."""
    base = five_box_exact(preset)
    limits = np.log([(bounds[name]["min"], bounds[name]["max"]) for name in FREE])

    @cache
    def solved(u):
        return five_box_exact(preset, **dict(zip(FREE, np.exp(u), strict=True)))

    def exact(u):
        return solved(tuple(u))

    def slack(u):
        at = exact(u)
        misses = [at.q - base.q, *(at.salinities - base.salinities if salt_tolerance else [])]
        tolerances = np.array([q_tolerance, *[salt_tolerance] * (len(misses) - 1)])
        return np.concatenate([tolerances - misses, tolerances + misses])

    own = np.log([PRESETS[preset][name] for name in FREE])
    generator, best = np.random.default_rng(0), base.eigenvalue
    for start in [own, *generator.uniform(*limits.T, size=(starts - 1, len(FREE)))]:
        found = optimize.minimize(
            lambda u: sign * np.log(max(1 - exact(u).eigenvalue, 1e-12)),
            start,
            method="SLSQP",
            bounds=limits,
            constraints={"type": "ineq", "fun": slack},
            options={"eps": 1e-6, "ftol": 1e-9, "maxiter": 60},
        )
        end = exact(found.x)
        if slack(found.x).min() > -1e-6 and end.stable and sign * (end.eigenvalue - best) > 0:
            best = end.eigenvalue
    return best


def klausmeier_exact(size, dt=0.05, **p):
    """Of the uniform state, wave by wave: the fastest growth, and the eigenvalue of the mean."""
    p = SimpleNamespace(**p)
    v = (p.rain + np.sqrt(p.rain**2 - 4 * p.death**2 * p.loss)) / (2 * p.death)
    local = np.array([[-p.loss - v * v, -2 * p.death], [v * v, p.death]])
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(size // 2) / (size // 2))
    growth = np.linalg.eigvals(local - waves[:, None, None] * np.diag([p.Dw, p.Dv])).real.max()
    step = sum(np.linalg.matrix_power(dt * local, k) / math.factorial(k) for k in range(5))
    eigenvalue = lag_one(step, np.eye(2), np.array([[0.0, 1.0]]))[0][0, 0]
    return SimpleNamespace(growth=growth, eigenvalue=eigenvalue, plants=v)


def five_box_kicked(steps=1, **changes):
    """Under noise in H that is white from one row of `steps` to the next: q's autocorrelation time,
    and the slowest mode's decay time, in years."""
    exact, v = five_box_exact(**changes), volumes(five_box_values())
    total, s = v @ exact.salinities, exact.salinities[:4]

    def row(z):
        p, x = (
            five_box_values(**{**changes, "H": z[4]}),
            np.append(z[:4], (total - v[:4] @ z[:4]) / v[4]),
        )
        for _ in range(steps):
            x = five_box_step(x, p)
        return x[:4]

    both = jacobian(row, np.append(s, 0))
    readout = jacobian(lambda s: np.array([overturning(s, five_box_values())]), s)
    factors = [
        lag_one(both[:, :4], both[:, 4:], readout)[0][0, 0],
        np.abs(np.linalg.eigvals(both[:, :4])).max(),
    ]
    timescale, decay_time = -0.1 * steps / np.log(factors)
    return SimpleNamespace(timescale=timescale, decay_time=decay_time, q=exact.q)


FRAGILE = {"gamma": 0.058, "eta": 33.10, "K_N": 0.544, "K_S": 5.552, "K_IP": 43.43}
"""The slowest within a factor of ten that keeps q and the salinities."""


def linear_record(form, count, steps, generator, mean=False):
    """The anomaly of `readout @ x`, every so many steps, where x' = matrix x + noise ξ."""
    matrix, noise, readout = form
    values, vectors = np.linalg.eig(matrix)
    early = round(10 / (1 - np.abs(values).max()))
    kicks = np.linalg.solve(vectors, noise) @ generator.normal(
        size=(noise.shape[1], early + count * steps)
    )
    modes = [
        signal.lfilter([1], [1, -value], own) for value, own in zip(values, kicks, strict=True)
    ]
    fine = (readout[0] @ vectors @ modes).real[early:].reshape(count, steps)
    return fine.mean(axis=1) if mean else fine[:, -1]
