"""Sudden hosing and scenarios of the five-box model in Python, beside reference values.

The references are the best of four SLSQP searches on plain runs, and are good to about 0.3 %.
"""

from common import calibrate, oracle, table

SUDDEN = {"threshold": {"parameter": "H", "limit": 1, "within": 1000}}
RAMP = {"scenario": {"parameter": "H", "times": [0, 2000], "values": [0, 1]}}
OVERSHOOT = {
    "scenario": {"parameter": "H", "times": [0, 100, 200, 300, 1000], "values": [0, 0.3, 0.3, 0, 0]}
}
CASES = [
    ("sudden hosing (Sv)", 0.005, SUDDEN, "threshold", (0.3405, 0.1638, 0.4699)),
    ("sudden hosing (Sv)", 0.5, SUDDEN, "threshold", (0.3405, 0.1495, 0.4815)),
    ("year of collapse on the ramp", 0.005, RAMP, "tipping_time", (948.6, 608.9, 1212.7)),
    ("critical scale of the overshoot", 0.005, OVERSHOOT, "critical_scale", (1.618, 0.833, 2.551)),
]


def rows():
    for name, tolerance, question, key, references in CASES:
        hold = {"q": tolerance} | dict.fromkeys(oracle.SALINITIES, 0.1)
        settings = {"method": "auto", "goal": "range", "collapse": {"q": {"below": 0}}, **question}
        found = calibrate("five_box", oracle.five_box_bounds(0.1, 10), hold=hold, **settings)[1]
        values = [found["before"][key], *found[f"{key}_range"]]
        cells = [f"{v:.5g} ({v / r - 1:+.2%})" for v, r in zip(values, references, strict=True)]
        if question is OVERSHOOT:
            cells[1] += f", in year {found['earliest']['tipping_time']:.1f}"
        yield name, tolerance, *cells, f"{found['model_steps']:.2g}"


table(["question", "q held to (Sv)", "as given", "earliest", "latest", "steps"], rows())
