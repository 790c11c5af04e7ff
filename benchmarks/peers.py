"""Model steps to 95 % of the constrained optimum's gain, for our methods and for general ones.

python benchmarks/peers.py        needs `make benchmarks`; about 25 minutes

The problem is five-box, bounds ×0.1 to ×10, q within 0.01 Sv. Every peer works in log-parameters
on log(1 − λ), starts with steps of one e-folding, and gets tipcal's own equilibration, estimator
and shared noise, in runs of one length so that they pair (which suits COBYLA best).
A peer has succeeded once it has *evaluated* a good enough point, by the exact
eigenvalue, whether or not it knows. Ours must have accepted that point.
"""

import warnings

import cma
import numpy as np
import yaml
from common import ROOT, at_rest, calibrate, exact_rows, oracle, table
from iterative_ensemble_smoother import ESMDA
from scipy import optimize
from scipy.stats import qmc
from script import modellers_script
from threadpoolctl import threadpool_limits

from tipcal.dynamics.settling.settle import settle
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.noise_level import measure_at_best_noise
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.noisy.trials import NoiseTrials
from tipcal.simulation.random import search_noise

TOLERANCE, CAP, SEEDS = 0.01, 2e7, 10
BOUNDS = oracle.five_box_bounds(0.1, 10)
START = oracle.five_box_exact()
NEEDED = START.eigenvalue + 0.95 * (oracle.five_box_optimum(BOUNDS, TOLERANCE) - START.eigenvalue)


def is_good(exact):
    return abs(exact.q - START.q) <= TOLERANCE and NEEDED <= exact.eigenvalue < 1


class Done(Exception):
    pass


class Problem:
    def __init__(self, seed):
        self.study, self.simulator, self.start = at_rest("five_box", parameters=BOUNDS)
        self.seed, self.signals = seed, Signals.of(self.study)
        self.own = self.start.values[self.study.free_indices]
        self.lower, self.upper = (np.log(side / self.own) for side in self.study.bounds)
        self.bounds, self.zero = optimize.Bounds(self.lower, self.upper), np.zeros(5)
        self.series, self.anchors = {}, [(self.start, 800)]
        self.places = self.zero[None]

    def evaluate(self, u):
        """log(1 − λ) and the shift of q, settling from the nearest state that has not collapsed."""
        u = np.clip(u, self.lower, self.upper)
        if tuple(u) not in self.series:
            self.series[tuple(u)] = self._run(u)
        return self.series[tuple(u)]

    def _run(self, u):
        if self.simulator.steps > CAP:
            raise Done(np.inf)
        settings, values = self.study.settings, self.start.values.copy()
        values[self.study.free_indices] = self.own * np.exp(u)
        near, timescale = self.anchors[np.linalg.norm(self.places - u, axis=1).argmin()]
        try:
            equilibrium = settle(
                self.simulator, near.state, values, settings.equilibration, timescale
            )
            shift = equilibrium.outputs[0] - START.q
            if equilibrium.outputs[0] < 0:  # Collapsed: no noisy run is charged.
                return np.log(1 - START.eigenvalue), shift
            noise = search_noise(self.seed, 0)
            trials = NoiseTrials(
                self.signals, self.simulator, equilibrium, noise, settings.fixed_run, 2048
            )
            found = measure_at_best_noise(trials)
        except ModelFailure:
            return np.log(1 - START.eigenvalue), -START.q
        gap = max(1 - found.estimate.eigenvalue, 1e-6)
        self.anchors.append((equilibrium, 1 / gap))
        self.places = np.vstack([self.places, u])
        named = dict(zip(oracle.FREE, values[self.study.free_indices], strict=True))
        promising = abs(shift) <= TOLERANCE and gap < 1.05 * (1 - NEEDED)
        if promising and is_good(oracle.five_box_exact(**named)):
            raise Done(self.simulator.steps)
        return np.log(gap), shift

    def objective(self, u):
        return self.evaluate(u)[0]

    def slack(self, u):
        """In Sv, a little inside the tolerance so that a solver's own slack does not fail it."""
        return 0.9 * TOLERANCE + np.array([-1, 1]) * self.evaluate(u)[1]


def scipy_peer(method, **options):
    def run(problem):
        point, constraint = problem.zero, {"type": "ineq", "fun": problem.slack}
        for _ in range(10):  # Restart it if it gives up early.
            point = optimize.minimize(
                problem.objective,
                point,
                method=method,
                bounds=problem.bounds,
                constraints=constraint,
                options=options,
            ).x

    return run


def cma_es(problem):
    options = {"bounds": [problem.lower, problem.upper], "seed": problem.seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(problem.zero, 1.0, options)
    while not strategy.stop():
        points = strategy.ask()
        # An exact penalty: its slope is several times the constraint's multiplier.
        scores = [problem.objective(u) + max(0, -problem.slack(u).min()) / 2 for u in points]
        strategy.tell(points, scores)


def ensemble_smoother(problem):
    """ES-MDA towards the optimum's own eigenvalue, which it is told. Restarts about its mean."""
    generator, centre, spread = np.random.default_rng(problem.seed), problem.zero, 1.0
    wanted = np.array([np.log(1 - NEEDED) - 0.1, 0])
    for _ in range(100):
        members = centre[:, None] + spread * generator.normal(size=(5, 20))
        smoother = ESMDA(np.array([0.02, TOLERANCE]) ** 2, wanted, alpha=4, seed=generator)
        for _ in range(smoother.num_assimilations() + 1):
            members = np.clip(members.T, problem.lower, problem.upper).T
            results = np.array([problem.evaluate(u) for u in members.T]).T
            if smoother.iteration < smoother.num_assimilations() - 1:
                smoother.prepare_assimilation(Y=results)
                members = smoother.assimilate_batch(X=members)
        centre, spread = members.mean(axis=1), 0.3


def latin_hypercube(problem):
    for u in qmc.scale(
        qmc.LatinHypercube(5, rng=problem.seed).random(3000), problem.lower, problem.upper
    ):
        problem.evaluate(u)


def peer_steps(peer, seed):
    try:
        with warnings.catch_warnings(action="ignore"):
            peer(Problem(seed))
    except Done as done:
        return done.args[0]
    return np.inf


def our_steps(seed, **settings):
    given = {"model": "five_box", "hold": {"q": TOLERANCE}} | settings
    history, _ = calibrate(**given | {"parameters": BOUNDS, "seed": seed})
    good = [is_good(row) for row in exact_rows(history)]
    return next((s for s in history.model_steps.values[good] if s <= CAP), np.inf)


def script_steps(seed):
    log = modellers_script(BOUNDS, 0.9 * TOLERANCE)[1]
    return next((calls for calls, named in log if is_good(oracle.five_box_exact(**named))), np.inf)


def row(name, steps_for):
    steps = np.array([steps_for(seed) for seed in range(SEEDS)])
    figures = (
        f"{v:.1e}" if v <= CAP else f"over {CAP:.0e}" for v in (np.median(steps), steps.min())
    )
    return name, *figures, f"{np.isfinite(steps).sum()}/{SEEDS}"


if __name__ == "__main__":
    paper = yaml.safe_load((ROOT / "examples" / "paper.yaml").read_text())["studies"]["five_box"]
    peers = {
        "COBYLA": scipy_peer("COBYLA", rhobeg=1.0),
        "COBYQA": scipy_peer("COBYQA", initial_tr_radius=1.0),
        "SLSQP": scipy_peer("SLSQP", eps=0.01),
        "CMA-ES": cma_es,
        "ensemble smoother": ensemble_smoother,
        "Latin hypercube": latin_hypercube,
    }
    contenders = {
        "**direct**": lambda seed: our_steps(seed, method="direct"),
        "a modeller's script": script_steps,
        "**paired**": our_steps,
        "paper, default settings": lambda seed: our_steps(seed, method="paper"),
        "paper, as published": lambda seed: our_steps(
            seed, **paper | {"iterations": 3, "sweep": None}
        ),
    } | {name: lambda seed, peer=peer: peer_steps(peer, seed) for name, peer in peers.items()}
    with threadpool_limits(1):
        table(
            ["method", "median steps", "best seed", "within the cap"],
            map(row, contenders, contenders.values()),
        )
