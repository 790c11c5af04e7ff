"""Twin experiments: how often does the interval from a record cover the truth?

python benchmarks/records.py [RECORDS=100]     about 25 minutes on two cores
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import calibrate, oracle, table
from scipy.signal import lfilter

CASES = ["plain", "noise", "weather", "means", "trend", "gaps", "noise means trend gaps"]
TRUTHS = {"as given": {}, "fragile": oracle.FRAGILE}


@cache
def truth(name):
    return oracle.five_box_exact(**TRUTHS[name])


def twin(name, case, count, seed):
    """From annual values of q: what is covered, and the timescale's interval."""
    exact, generator = truth(name), np.random.default_rng([seed, count, CASES.index(case)])
    years = np.arange(count)
    q = exact.q + oracle.linear_record(exact.state_space, count, 10, generator, "means" in case)
    white = exact.std * generator.normal(size=count)
    q += white * ("noise" in case) + lfilter([0.8], [1, -0.6], white) * ("weather" in case)
    q += 5 * exact.std * (years / count - 0.5) * ("trend" in case)
    lost = (generator.random(count) < 0.2) | (np.abs(years / count - 0.5) < 0.05)
    with tempfile.TemporaryDirectory() as folder:
        file, rows = Path(folder, "q.txt"), np.c_[years, q][~(lost & ("gaps" in case))]
        np.savetxt(file, rows, header="year q")
        record = {
            "file": file,
            "columns": ["q"],
            "detrend": "linear" if "trend" in case else "none",
        }
        record["sampling"] = "mean" if "means" in case else "snapshot"
        settings = {"method": "direct", "iterations": 0, "observations": record}
        found = calibrate("five_box", ["eta"], **settings)[1]["observed"]
    wanted = {"timescale": -0.1 / np.log(exact.eigenvalue), "q": exact.q, "std(q)": exact.std}
    ends = {key: [found[key]["interval"][0], found[key]["interval"][1] or np.inf] for key in wanted}
    return [*(ends[key][0] <= wanted[key] <= ends[key][1] for key in wanted), *ends["timescale"]]


def rows(records):
    with ProcessPoolExecutor() as pool:
        for name, case in [
            *(("as given", case) for case in CASES),
            ("fragile", CASES[0]),
            ("fragile", CASES[-1]),
        ]:
            cells = []
            for count in (150, 1000, 20_000):
                arguments = ([each] * records for each in (name, case, count))
                found = np.array(list(pool.map(twin, *arguments, range(records))))
                low, high = np.quantile(found[:, 3:], 0.5, axis=0, method="lower")
                cells += [
                    ", ".join(f"{n:.0f}" for n in found[:, :3].sum(axis=0)),
                    f"{low:.0f} to {high:.0f}",
                ]
            yield name, case, *cells


def ranges():
    """q is held to 0.005 Sv throughout, so the record adds only its autocorrelation."""
    exact, along = truth("fragile"), {"parameter": "H", "limit": 2}
    bounds, settings = oracle.five_box_bounds(0.1, 10), {"method": "direct", "threshold": along}
    own = calibrate("five_box", ["eta"], set=oracle.FRAGILE, iterations=0, **settings)[1]
    yield "the truth", "", f"{own['before']['threshold']:.3f}"
    for count in (0, 150, 20_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            file, hold, record = Path(folder, "q.txt"), {"q": 0.005}, None
            if count:
                q = oracle.linear_record(
                    exact.state_space, count, 10, np.random.default_rng(0), True
                )
                np.savetxt(file, np.c_[np.arange(count), q], header="year q")
                hold["autocorrelation(q)"] = "observed"
                record = {"file": file, "columns": ["q"], "sampling": "mean"}
            more = {"goal": "range", "hold": hold, "observations": record}
            found = calibrate("five_box", bounds, **settings, **more)[1]
        allowed = found["observed"]["recovery_time(q)"]["interval"] if count else []
        times = " to ".join(f"{each or np.inf:.0f}" for each in allowed)
        yield count or "none", times, " to ".join(f"{end:.3f}" for end in found["threshold_range"])


def reading():
    values = np.c_[
        np.arange(10**6) / 12,
        lfilter([1], [1, -0.999], np.random.default_rng(0).normal(size=10**6)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "q.csv"), values, "%.10g", ",", header="year,q")
        settings, times = {"method": "direct", "iterations": 0}, []
        for record in (None, None, {"file": file, "columns": ["q"]}):
            began = time.perf_counter()
            calibrate("five_box", ["eta"], observations=record, **settings)
            times.append(time.perf_counter() - began)
        began = time.perf_counter()
        pd.read_csv(file)
        yield (
            f"{times[2] - times[1]:.1f} s",
            f"{(times[2] - times[1]) / (time.perf_counter() - began):.0f}",
        )


if __name__ == "__main__":
    table(["a million rows, read and fitted", "over pandas.read_csv"], reading())
    table(["years of record", "recovery time (years)", "threshold (Sv)"], ranges())
    columns = [text for count in ("150", "1,000", "20,000") for text in (count, "years")]
    table(["truth", "record", *columns], rows(int(sys.argv[1]) if sys.argv[1:] else 100))
