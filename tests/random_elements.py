"""Seeded tipping elements under a ramp, as Python models or as programs, with their true ranges.

Each has two variables, of which the output q is made, and three parameters. The true range comes
from SLSQP on a plain loop, which shares no code with tipcal.
"""

import math
import subprocess
from dataclasses import dataclass
from functools import partial

import numpy as np
import yaml
from scipy.optimize import fsolve, minimize

import tipcal

YEARS = 400
# By name: the rates of change of x and y, the output, the start, the level, and the ramp's height.
ELEMENTS = {
    "double well": ("a*x - b*x*x*x - c*F", "x - y", "y", (1, 1), 0, 1.2),
    "overturning": (
        "0.1*c + 0.2*F - x*(0.1*b + sqrt((a - x)*(a - x) + 1e-4))",
        "x - y",
        "a - x",
        (0.1, 0.1),
        0.1,
        2.5,
    ),
    "forest": ("a*x*(1 - x/b)*(x - 0.2) - 0.3*c*F*x", "x - y", "x", (1, 1), 0.3, 1.6),
    "ice sheet": ("a*(1 + tanh(4*(x - 0.4)))/2 - b*x - 0.4*c*F*x", "x - y", "x", (1, 1), 0.3, 2.5),
    "lake": (
        "0.05*a + 0.2*c*F - 0.6*b*x + x*x*x*x/(1 + x*x*x*x)",
        "x - y",
        "-x",
        (0.1, 0.1),
        -0.8,
        3,
    ),
    "soil": (
        "2*(a - x*exp(0.5*F))",
        "0.3*(b*x - y)*exp(0.5*F) - 0.05*c*y",
        "0.2*x + y",
        (1, 1),
        0.6,
        3,
    ),
}
SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
int main(int count, char **given) {{
  double a = atof(given[1]), b = atof(given[2]), c = atof(given[3]), x = {x}, y = {y}, time, F;
  char header[200];
  FILE *in = fopen("inputs.csv", "r"), *out = fopen("output.csv", "w");
  if (!fgets(header, 200, in)) return 1;
  fprintf(out, "q\n");
  while (fscanf(in, "%lf,%lf", &time, &F) == 2) {{
    double dx = {dx}, dy = {dy};
    x += {speed} * dx, y += {speed} * dy;
    fprintf(out, "%.9g\n", {q});
  }}
  return 0;
}}
"""


@dataclass
class Element:
    name: str
    speed: float
    height: float
    bounds: dict
    tolerance: float
    noise: float | None = None

    def __post_init__(self):
        dx, dy, q, self.start, self.level, _ = ELEMENTS[self.name]
        self.rates = eval(f"lambda x, y, a, b, c, F: ({dx}, {dy})", vars(math))
        self.output = eval(f"lambda x, y, a, b, c: {q}")

    def step(self, x, y, *parameters):
        dx, dy = self.rates(x, y, *parameters)
        return x + self.speed * dx, y + self.speed * dy

    def exact(self, parameters):
        """The unforced mean of q, and the year of its collapse."""
        parameters, state = list(map(float, parameters)), self.start
        for _ in range(100):
            state = self.step(*state, *parameters, 0)
        state = fsolve(lambda x: self.rates(*x, *parameters, 0), state, full_output=True)[
            0
        ].tolist()
        mean = last = self.output(*state, *parameters)
        for year in range(5 * YEARS):
            state = self.step(*state, *parameters, self.height * (year + 0.5) / YEARS)
            if (q := self.output(*state, *parameters)) < self.level:
                return mean, year + (last - self.level) / (last - q)
            last = q
        return mean, 5 * YEARS

    def margin(self, parameters):
        """The share of the tolerance that is left on either side."""
        used = (self.exact(parameters)[0] - self.exact([1, 1, 1])[0]) / self.tolerance
        return np.array([1 - used, 1 + used])

    def true_range(self):
        box = np.log([list(each.values()) for each in self.bounds.values()])
        firsts = [np.zeros(3), *np.random.default_rng(0).uniform(*box.T / 2, (3, 3))]
        ends = [
            minimize(
                lambda z, sign=sign: sign * self.exact(np.exp(z))[1] / YEARS,
                first,
                method="SLSQP",
                bounds=box,
                constraints={"type": "ineq", "fun": lambda z: self.margin(np.exp(z))},
            ).x
            for first in firsts
            for sign in (1, -1)
        ]
        years = [self.exact(np.exp(z))[1] for z in ends if self.margin(np.exp(z)).min() > -1e-3]
        return min(years), max(years)

    def model(self, folder=None):
        """The element in Python or, if it is given a folder, as a program without restarts."""
        shared = {
            "dt": 1,
            "parameters": {"a": 1.0, "b": 1.0, "c": 1.0, "F": 0.0},
            "observables": ["q"],
        }
        if folder is None:
            return tipcal.Model(
                step=partial(lambda x, p: self.step(*x.tolist(), *p)),
                observe=lambda x, p: (self.output(*x.tolist(), *p[:3]),),
                noise=self.noise,
                state=list(map(float, self.start)),
                **shared,
            )
        dx, dy, q, (x, y), _, _ = ELEMENTS[self.name]
        source = SOURCE.format(dx=dx, dy=dy, q=q, x=x, y=y, speed=self.speed)
        (folder / "element.c").write_text(source)
        subprocess.run(["cc", "-O2", "-o", "element", "element.c", "-lm"], cwd=folder, check=True)
        command = [folder / "element", "${a}", "${b}", "${c}"]
        return tipcal.Executable(
            command, forcing_file="inputs.csv", forcings=["F"], spin_up=500, **shared
        )

    def found(self, folder=None):
        """The summary of a study of the range."""
        history = tipcal.calibrate(
            self.model(folder),
            self.bounds,
            method="ensemble",
            goal="range",
            hold={"q": self.tolerance},
            scenario={"parameter": "F", "times": [0, 2 * YEARS], "values": [0, 2 * self.height]},
            collapse={"q": {"below": self.level}},
            threshold={"parameter": "F", "limit": 1e-3, "confirm": False},
            progress=False,
        )
        return yaml.safe_load(history.summary)

    def share(self, summary, true_range):
        """The share of the true range that lies between the ends, if those truly meet the hold."""
        ends = [list(summary[end]["parameters"].values()) for end in ("earliest", "latest")]
        if min(self.margin(end).min() for end in ends) < -0.01:
            return 0.0
        return (self.exact(ends[1])[1] - self.exact(ends[0])[1]) / np.ptp(true_range)


def random_element(seed):
    random = np.random.default_rng([28, seed])
    name = list(ELEMENTS)[seed % len(ELEMENTS)]
    widths = 10 ** random.uniform(-1.1, -0.3, (3, 2))
    return Element(
        name,
        speed=10 ** random.uniform(-1.3, -0.8),
        height=ELEMENTS[name][-1] * random.uniform(0.8, 1.3),
        bounds={
            key: {"min": math.exp(-low), "max": math.exp(high)}
            for key, (low, high) in zip("abc", widths, strict=True)
        },
        tolerance=10 ** random.uniform(-2.3, -1.2),
    )
