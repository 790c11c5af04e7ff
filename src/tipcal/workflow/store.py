"""Reading and writing records, each checked against the settings that now apply."""

import json
import os
import threading
from pathlib import Path
from typing import Any

import xarray as xr

from tipcal import netcdf
from tipcal.errors import FormatError
from tipcal.records.base import Record
from tipcal.records.labels import label
from tipcal.study import Experiment
from tipcal.workflow.graph import Graph

_CACHED_FILES, _CACHED_BYTES = 64, 2**22

Contents = tuple[Record, dict[str, Any]]


class Store:
    """Several jobs need each file, so the latest small ones are kept.

    Once a job has read or written a file, it does not change again in that run of Snakemake.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._recent: dict[str, Contents] = {}
        self._lock = threading.Lock()

    def write(
        self, record: Record, path: str, study: Experiment[Any], stage: str, number: int
    ) -> None:
        settings = json.loads(self.graph.describe(study, stage, number))
        dataset = label(record, study, stage, number, settings)
        netcdf.write(dataset, Path(path))
        self._keep(path, dataset)

    def read(self, path: str, study: Experiment[Any]) -> Any:
        if self.is_stale(path, study):
            raise FormatError(
                f"{path} was made with other settings or another model than the config now has. "
                "Run Snakemake with --forceall, or choose another `results` folder."
            )
        return self._contents(path)[0]

    def is_stale(self, path: str, study: Experiment[Any]) -> bool:
        attrs = self._contents(path)[1]
        current = self.graph.describe(study, attrs["stage"], attrs["iteration_number"])
        return attrs["settings"] != current

    def forget(self) -> None:
        """For files that were read before planning, and may yet be remade."""
        self._recent.clear()

    def _contents(self, path: str) -> Contents:
        return self._recent.get(str(path)) or self._keep(path, netcdf.open_result(path))

    def _keep(self, path: str, dataset: xr.Dataset) -> Contents:
        try:
            contents = Record.from_dataset(dataset), dataset.attrs
        except FormatError as error:
            raise FormatError(f"{path}: {error}") from None
        if os.path.getsize(path) < _CACHED_BYTES:
            with self._lock:
                self._recent[str(path)] = contents
                if len(self._recent) > _CACHED_FILES:
                    del self._recent[next(iter(self._recent))]
        return contents
