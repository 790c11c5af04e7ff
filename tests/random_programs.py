"""Seeded programs with exact thresholds, which drift, round their output and have weather."""

import subprocess
from dataclasses import dataclass

import numpy as np
import toys

import tipcal

# s is 0 at the start of the forcing and 1 at the threshold. Each form recovers in about `tau` rows.
SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
int main(int count, char **given) {
  double v[11], x[4] = {0.9, 0.01, 0.3, 0};  /* two variables, the weather, and the time */
  for (int i = 0; i < 11; i++) v[i] = atof(given[i + 1]);
  double s = (v[2] - v[4]) / v[5], tau = v[3], scale = v[6], drift = v[7], weather = v[8];
  int form = v[9], digits = v[10];
  FILE *file;
  if (v[1]) { file = fopen("restart.in", "rb"); if (fread(x, 8, 4, file) != 4) return 1; }
  file = fopen("output.csv", "w");
  fprintf(file, "q\n");
  for (long row = 0; row < v[0]; row++) {
    double u = x[0];
    if (form == 0) x[0] += (u - u * u * u - s * 2 / sqrt(27)) / 2 / tau;
    if (form == 1) x[0] += (u > -2 ? (1 - s - u * u) / 2 : -2.5 - u) / tau;
    if (form == 2) x[0] += (1 - s / 2 - (u < 0.5) * 0.4 - u) / tau;
    if (form == 3) x[0] += (u * (1 - s - u) + 1e-9) / tau;
    if (form == 4) x[0] += (1 - s / 4 - tanh(3 * s - 3) / 4 - u) / tau;
    if (form >= 5) {
      double a = u - 1 + s / 2, b = x[1], r = a * a + b * b, turn = 3 / tau;
      double factor = exp((s - 1 + (form == 5 ? -r : r - r * r)) / tau);
      x[0] = 1 - s / 2 + factor * (a * cos(turn) - b * sin(turn));
      x[1] = factor * (a * sin(turn) + b * cos(turn));
    }
    for (int i = 0; i < 7; i++) x[2] = 3.9999 * x[2] * (1 - x[2]);
    x[0] += weather * (x[2] - 0.5) / 0.35 * sqrt(2 / tau) * (form == 3 ? x[0] : 1);
    x[3] += 1;
    fprintf(file, "%.*g\n", digits, scale * (1 + x[0] + drift * x[3] / tau));
  }
  fclose(file);
  file = fopen("restart.out", "wb");
  fwrite(x, 8, 4, file);
  return fclose(file);
}
"""
FORMS = "fold", "abrupt fold", "switch", "extinction", "none", "gentle hopf", "abrupt hopf"


def build(folder):
    (folder / "program.c").write_text(SOURCE)
    subprocess.run(["cc", "-O2", "-o", "program", "program.c", "-lm"], cwd=folder, check=True)
    return folder / "program"


@dataclass
class Case:
    name: str
    level: float
    """The largest of the drift in a timescale, the rounding and the weather, over the signal."""
    model: tipcal.Executable
    limit: float
    start: float
    threshold: float | None

    def found(self):
        along = {"parameter": "F", "limit": self.limit}
        settings = {"method": "auto", "pulse": {"parameter": "F"}, "iterations": 0}
        return toys.calibrate(self.model, ["tau"], threshold=along, **settings)[1]

    def verdict(self, summary):
        """`right`, `wrong`, or `unknown` if there is no answer and the reason is given."""
        found = summary["before"]
        if found.get("threshold_kind", "unknown") == "unknown":
            return "unknown" if found.get("threshold_reason", summary["reason"]) else "wrong"
        if self.threshold is None or found["threshold"] is None:
            return "right" if self.threshold == found["threshold"] else "wrong"
        low, high = found["threshold_bracket"]
        return "right" if low <= self.threshold <= high else "wrong"


def random_case(program, seed, level):
    """One of drift, rounding and weather is at `level`, and the others are there or lower."""
    random, form = np.random.default_rng([19, seed]), seed % len(FORMS)
    levels = level * 10 ** -random.uniform(0, 2, 3)
    levels[random.integers(3)] = level
    drift, rounding, weather = levels
    distance = random.choice([-1, 1]) * 10 ** random.uniform(-2, 2)
    first = random.choice([0, 1]) * random.uniform(-3, 3) * distance
    scale, digits = 10 ** random.uniform(-3, 3), 1 + round(-np.log10(rounding))
    fixed = first, distance, scale, drift * random.choice([-1, 1]), weather, form, digits
    model = tipcal.Executable(
        [program, "${steps}", "${restart}", "${F}", "${tau}", *map(str, fixed)],
        dt=1,
        sampling="snapshot",
        parameters={"F": first, "tau": random.uniform(5, 40)},
        observables=["q"],
    )
    name = f"{FORMS[form]}, drift {drift:.0e}, {digits} digits, weather {weather:.0e}"
    limit = first + distance * random.uniform(1.3, 3)
    return Case(
        name, level, model, limit, first, None if FORMS[form] == "none" else first + distance
    )
