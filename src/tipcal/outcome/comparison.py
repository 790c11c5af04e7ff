"""The summary of a study with several `scenarios`, from the summaries of each."""

from collections.abc import Mapping
from typing import Any

from tipcal.outcome.answers import Entries, warning_entries, warnings_in
from tipcal.outcome.ranges import COST_KEYS
from tipcal.outcome.summary import describe_provenance
from tipcal.records.progress import UNSUCCESSFUL, Status
from tipcal.study.comparison import Comparison


def summarise_comparison(
    comparison: Comparison, summaries: Mapping[str, Entries]
) -> dict[str, Any]:
    """Return the contents of calibrated.yaml. Its status is the worst of the scenarios'."""
    worst_first = [*UNSUCCESSFUL, Status.ITERATION_LIMIT]

    def rank(name: str) -> int:
        status = summaries[name]["status"]
        return [*worst_first, status].index(status)

    worst = min(summaries, key=rank)
    notices = [
        notice.after(f"Under {name}: ")
        for name, summary in summaries.items()
        for notice in warnings_in(summary)
    ]
    return {
        "status": summaries[worst]["status"],
        "reason": f"Under {worst}: {summaries[worst]['reason']}",
        "scenarios": dict(summaries),
        **{key: sum(each[key] for each in summaries.values()) for key in COST_KEYS},
        **warning_entries(notices),
        **describe_provenance(comparison),
    }
