"""What the workflow prints in the terminal as its jobs finish."""

import math
from collections.abc import Mapping
from typing import Any

from snakemake.logging import logger

from tipcal.records.fits import VarFit
from tipcal.records.progress import UNSUCCESSFUL
from tipcal.records.results import Cost
from tipcal.report.terminal import describe_iteration
from tipcal.stages.graph import Job
from tipcal.study.study import CostStudy, Study


class Announcer:
    """Prints results through Snakemake's logger, and gives each notice only once in a run."""

    def __init__(self) -> None:
        self._already_printed: set[str] = set()

    def announce_iteration(self, study: Study, job: Job, fit: VarFit) -> None:
        """Print one iteration's measurement of stability, after any new notices."""
        for notice in fit.notice:
            if self._is_new(notice):
                logger.warning(notice)
        method = fit.progress.method  # This is set only if tipcal chose the method itself.
        choice = f"{study.name}: the {method} method is used, as {fit.progress.method_reason}."
        if method and self._is_new(choice):
            logger.info(choice)
        logger.info(describe_iteration(study, job, fit))

    def announce_summary(self, study: Study, summary: Mapping[str, Any]) -> None:
        """Print how a calibration ended, from the contents of its calibrated.yaml."""
        has_failed = summary["status"] in UNSUCCESSFUL
        log = logger.warning if has_failed else logger.info
        log(f"{study.name}: {summary['status']}. {summary['reason']}")
        for statistic in summary.get("observed", {}).values():
            if "in_words" in statistic and statistic["in_words"] not in summary["warnings"]:
                logger.info(f"{study.name}: {statistic['in_words']}")
        for warning in summary["warnings"]:
            if warning not in self._already_printed:
                logger.warning(f"{study.name}: warning: {warning}")

    def announce_cost(self, study: CostStudy, cost: Cost) -> None:
        """Print the exponent with which a run's length grows with the number of parameters."""
        if math.isfinite(cost.exponent):
            low, high = cost.exponent_interval
            interval = f"95 % interval {low:.2f} to {high:.2f}"
            logger.info(f"cost {study.name}: exponent {cost.exponent:.2f} ({interval})")
        for warning in cost.warnings:
            logger.warning(f"cost {study.name}: warning: {warning}")

    def _is_new(self, message: str) -> bool:
        """Return whether `message` has yet to be printed, and from then on count it as printed."""
        is_new = message not in self._already_printed
        self._already_printed.add(message)
        return is_new
