"""A program that reads its parameters once in each launch."""

import tipcal

SETTINGS = {
    "command": [
        "awk",
        *(f"-v{name}=${{{name}}}" for name in ("speed", "depth", "H", "steps")),
        "-f",
        "well.awk",
    ],
    "parameters": {"speed": 0.05, "depth": 1.0, "H": 0.0},
    "observables": ["x"],
    "dt": 1,
    "time_unit": "year",
}
model = tipcal.Executable(**SETTINGS)
