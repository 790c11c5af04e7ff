"""Stamps: what each result says about how it was made. Nothing else decides whether it is current.

A stamp holds the settings that a result depends on, and digests (short hashes) of its inputs. It is
in the attributes of a netCDF file, in keys of calibrated.yaml, in the HTML of the report, or in a
hidden file beside a study's figures.
"""

import hashlib
import html
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tipcal.errors import FormatError, NewerFormat
from tipcal.records import netcdf
from tipcal.records.progress import Status, halts

FIGURES_STAMP = ".made_from"
"""The name of the file that holds the stamp of a folder of figures."""

InputDigests = dict[str, str]
"""For each named input of a job, a digest of what its files held."""


@dataclass(frozen=True)
class Stamp:
    """How one result was made, and what it means for the jobs after it."""

    settings: dict[str, Any] | None
    """The settings that it depends on, with a hash of the model. None if only its inputs count."""
    made_from: InputDigests | None
    """The digests of its inputs. This is None in the results of version 0.1."""
    digest: str = ""
    """The digest of its own contents. This is empty in the results of version 0.1."""
    number: int = 0
    """Its iteration, counted from 1, or 0 outside the iterations."""
    halts: bool = False
    """Whether it leaves later jobs nothing to do, as when the search stops or rejects a step."""
    failed_at_start: bool = False
    """Whether it says that the model did not even reach its first equilibrium."""


_DAMAGED = Stamp(settings={}, made_from=None)
"""The stamp of a file that cannot be read. It matches no job's settings, so the file is remade."""


def digest_of(values: Mapping[str, Any]) -> str:
    """Return 12 hexadecimal digits of the SHA-256 hash of some named strings and arrays."""
    digest = hashlib.sha256()
    for name, value in values.items():
        digest.update(name.encode())
        if isinstance(value, str):
            digest.update(value.encode())
        else:
            digest.update(np.ascontiguousarray(value).data)
    return digest.hexdigest()[:12]


def read_stamp(path: str) -> Stamp | None:
    """Return the stamp of the result at `path`, or None if there is no such result."""
    file = Path(path)
    if not file.exists():
        return None
    if file.suffix == ".nc":
        return _stamp_of_netcdf(path)
    readers = {".yaml": _stamp_of_summary, ".html": _stamp_of_report, "": _stamp_of_figures}
    try:
        return readers[file.suffix](file)
    except (yaml.YAMLError, json.JSONDecodeError, UnicodeError):
        return _DAMAGED


def _stamp_of_netcdf(path: str) -> Stamp:
    """Return the stamp in a netCDF file. A later release's file is refused, and not replaced."""
    try:
        header = netcdf.read_header(path)
    except NewerFormat:
        raise
    except FormatError:
        return _DAMAGED
    if not {"stage", "iteration_number", "settings"} <= header.keys():
        return _DAMAGED
    iteration = int(header["iteration_number"])
    is_first_equilibrium = header["stage"] == "equilibrium" and iteration == 1
    return Stamp(
        settings=json.loads(header["settings"]),
        made_from=json.loads(header.get("made_from", "null")),
        digest=header.get("digest", ""),
        number=iteration,
        halts=iteration > 0 and halts(header),
        failed_at_start=is_first_equilibrium and header.get("status") == Status.FAILED,
    )


def _stamp_of_summary(file: Path) -> Stamp:
    """Return the stamp in calibrated.yaml, whose digest is that of its whole text."""
    text = file.read_text("utf-8")
    summary = yaml.safe_load(text)
    if not isinstance(summary, dict) or "settings" not in summary:
        return _DAMAGED
    netcdf.require_readable(file, summary)
    made_from = summary.get("made_from")
    return Stamp(
        settings={**summary["settings"], "model_hash": summary.get("model_hash")},
        made_from=made_from,
        digest="" if made_from is None else digest_of({"text": text}),
    )


def _stamp_of_figures(folder: Path) -> Stamp:
    """Return the stamp of a folder of figures, which depend on nothing but their inputs."""
    file = folder / FIGURES_STAMP
    if not file.is_file():
        return Stamp(settings=None, made_from=None)
    text = file.read_text()
    return Stamp(settings=None, made_from=json.loads(text), digest=digest_of({"text": text}))


def _stamp_of_report(file: Path) -> Stamp:
    """Return the stamp in report.html, from its `pre` element and its `meta` element made-from."""
    text = file.read_text("utf-8")
    config = re.search(r"<pre>(.*?)</pre>", text, re.DOTALL)
    if config is None:
        return _DAMAGED
    made_from = re.search(r'<meta name="made-from" content="(.*?)">', text)
    return Stamp(
        # The folder of the results is blanked, since moving them does not make them stale.
        settings=yaml.safe_load(html.unescape(config[1])) | {"results": None},
        made_from=json.loads(html.unescape(made_from[1])) if made_from else None,
    )
