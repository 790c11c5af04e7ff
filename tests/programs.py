"""Small programs without noise, written from their equations."""

import sys

import tipcal

SOURCE = """
import os, struct
from math import *
exec(open("run.txt").read())
{state}, = eval(open("{reads}").read()) if restart else {start}
{before}
with open("output.csv", "w") as out:
    print(*{observables}, file=out)
    for _ in range(steps):
        total = [0.0] * {count}
        for _ in range({substeps}):
            {state}, = {step},
            seen = {seen},
            total = [a + b / {substeps} for a, b in zip(total, seen)]
        print(*(format(v, "{digits}") for v in (total if {mean} else seen)), file=out)
os.makedirs(os.path.dirname("{writes}") or ".", exist_ok=True)
open("{writes}", "w").write(repr(({state},)))
{after}
"""


def program(folder, rhs, start, parameters, *, seen=None, dt=1.0, substeps=1, **options):
    """`rhs` has each variable's rate of change, for Euler steps; `seen` each observable."""
    seen, names = seen or {name: name for name in rhs}, [*parameters, "steps", "restart"]
    formats = options.pop("formats", {})
    source = SOURCE.format(
        state=", ".join(rhs),
        start=list(start),
        step=", ".join(f"{name} + {dt / substeps} * ({rate})" for name, rate in rhs.items()),
        observables=list(seen),
        count=len(seen),
        seen=", ".join(seen.values()),
        substeps=substeps,
        reads=options.pop("reads", "restart.in"),
        writes=options.pop("writes", "restart.out"),
        mean=options.pop("mean", options.get("sampling") == "mean"),
        **{key: options.pop(key, "") for key in ("digits", "before", "after")},
    )
    folder.mkdir(exist_ok=True)
    lines = (f"{name} = ${{{name}{formats.get(name, '')}}}\n" for name in names)
    for name, text in (("program.py", source), ("run.txt.in", "".join(lines))):
        if not (folder / name).exists():  # Other jobs may be reading it.
            (folder / name).write_text(text)
    return tipcal.Executable(
        [sys.executable, "-I", "-S", folder / "program.py"],
        template=folder / "run.txt.in",
        dt=dt,
        parameters=parameters,
        observables=list(seen),
        **options,
    )
