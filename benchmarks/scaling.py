"""Model steps to a known optimum, against the number of parameters.

python benchmarks/scaling.py        about 2 minutes

Two pools in a row relax to a mean that must be held. The logarithms of the rate and of the
mean are linear in the log-parameters, with random weights, so the optimum solves a linear
programme. The weights shrink with the number of parameters, which keeps the gain alike.
"""

import numpy as np
from common import calibrate, table
from scipy import optimize

import tipcal

RATE, TOLERANCE, SEEDS = 0.01, 1e-3, 3


def problem(count, seed):
    for_rate, for_mean = np.random.default_rng([count, seed]).normal(size=(2, count)) * 2 / count

    def step(x, p):
        log_rate = log_mean = 0.0
        for i in range(count):
            log_rate += for_rate[i] * np.log(p[i])
            log_mean += for_mean[i] * np.log(p[i])
        rate = RATE * np.exp(log_rate)
        return (x[0] + rate * (x[1] - x[0]), x[1] + 3 * rate * (np.exp(log_mean) - x[1]))

    names = {f"k{i}": 1.0 for i in range(count)}
    model = tipcal.Model(step, dt=1, state={"y": 1, "z": 1}, parameters=names, noise=1e-5)
    limits = [np.log(1 + TOLERANCE), -np.log(1 - TOLERANCE)]
    best = optimize.linprog(for_rate, [for_mean, -for_mean], limits, bounds=np.log([1 / 3, 3])).fun
    return model, for_rate, best


def row(count, medians):
    reached, total, gains = [], [], []
    for seed in range(SEEDS):
        model, for_rate, best = problem(count, seed)
        bounds = {name: {"min": 1 / 3, "max": 3} for name in model.parameters}
        history, _ = calibrate(model, bounds, observables="y", hold={"y": TOLERANCE}, seed=seed)
        # To first order in the rate, 1 − λ is proportional to it.
        gain = np.expm1(np.log(history.parameter_value.values) @ for_rate) / np.expm1(best)
        reached.append([*history.model_steps.values[gain >= 0.99], np.inf][0])
        total.append(history.model_steps.values[-1])
        gains.append(gain[-1])
    medians[count] = np.median(reached), np.median(total)
    return count, f"{min(gains):.2%}", *(f"{steps:.1e}" for steps in medians[count])


if __name__ == "__main__":
    medians = {}
    header = ["parameters", "least gain", "median steps to 99 %", "median steps in all"]
    table(header, (row(count, medians) for count in (5, 10, 20, 50, 100)))
    print(
        "exponents:",
        np.polyfit(np.log(list(medians)), np.log(list(medians.values())), 1)[0].round(2),
    )
