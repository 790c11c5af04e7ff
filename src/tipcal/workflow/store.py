"""Reading and writing records, each checked against the settings that now apply."""

import json
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

from tipcal import netcdf
from tipcal.errors import FormatError
from tipcal.records.base import Record
from tipcal.records.labels import label
from tipcal.study import Experiment
from tipcal.workflow.graph import Graph

_CACHED_BYTES = 2**22


class Store:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def write(
        self, record: Record, path: str, study: Experiment[Any], stage: str, number: int
    ) -> None:
        settings = json.loads(self.graph.describe(study, stage, number))
        netcdf.write(label(record, study, stage, number, settings), Path(path))

    def read(self, path: str, study: Experiment[Any]) -> Any:
        if self.is_stale(path, study):
            raise FormatError(
                f"{path} was made with other settings or another model than the config now has. "
                "Run Snakemake with --forceall, or choose another `results` folder."
            )
        return _read(path)[0]

    def is_stale(self, path: str, study: Experiment[Any]) -> bool:
        attrs = _read(path)[1]
        return attrs["settings"] != self.graph.describe(
            study, attrs["stage"], attrs["iteration_number"]
        )


def _read(path: str) -> tuple[Record, dict[str, Any]]:
    """Several jobs need each file, so small ones are kept until they change."""
    status = os.stat(path)
    load = _load if status.st_size < _CACHED_BYTES else _load.__wrapped__
    return load(str(path), (status.st_mtime_ns, status.st_size, status.st_ino))


@lru_cache(maxsize=64)
def _load(path: str, identity: tuple[int, ...]) -> tuple[Record, dict[str, Any]]:
    dataset = netcdf.open_result(path)
    try:
        return Record.from_dataset(dataset), dataset.attrs
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None
