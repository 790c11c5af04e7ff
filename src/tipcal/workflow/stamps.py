"""What each result says of its own making. Nothing else decides whether it is current."""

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
from tipcal.records.iteration import Status, halts

FIGURES_STAMP = ".made_from"

Lineage = dict[str, str]
"""For each of a job's needs, a digest of what those files held."""


@dataclass(frozen=True)
class Stamp:
    settings: dict[str, Any] | None
    """Those that it depends on, with the model's fingerprint. None if its inputs have them all."""
    made_from: Lineage | None
    """None in the results of tipcal 0.1, which also have no digest."""
    digest: str = ""
    number: int = 0
    halts: bool = False
    never_ran: bool = False
    """The model failed at its very start."""


DAMAGED = Stamp({}, None)


def digest_of(values: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in values.items():
        digest.update(name.encode())
        digest.update(
            value.encode() if isinstance(value, str) else np.ascontiguousarray(value).data
        )
    return digest.hexdigest()[:12]


def read_stamp(path: str) -> Stamp | None:
    """None if there is no such result."""
    file = Path(path)
    if not file.exists():
        return None
    if file.suffix == ".nc":
        return _of_record(path)
    try:
        return {".yaml": _of_summary, ".html": _of_page, "": _of_figures}[file.suffix](file)
    except (yaml.YAMLError, json.JSONDecodeError, UnicodeError):
        return DAMAGED


def _of_record(path: str) -> Stamp:
    try:
        values = netcdf.peek(path)
    except NewerFormat:
        raise
    except FormatError:
        return DAMAGED
    if not {"stage", "iteration_number", "settings"} <= values.keys():
        return DAMAGED
    number = int(values["iteration_number"])
    failed = values["stage"] == "equilibrium" and values.get("status") == Status.FAILED
    return Stamp(
        json.loads(values["settings"]),
        json.loads(values.get("made_from", "null")),
        values.get("digest", ""),
        number,
        halts=number > 0 and halts(values),
        never_ran=failed and number == 1,
    )


def _of_summary(file: Path) -> Stamp:
    text = file.read_text("utf-8")
    summary = yaml.safe_load(text)
    if not isinstance(summary, dict) or "settings" not in summary:
        return DAMAGED
    netcdf.require_readable(file, summary)
    settings = {**summary["settings"], "model_hash": summary.get("model_hash")}
    made_from = summary.get("made_from")
    return Stamp(settings, made_from, "" if made_from is None else digest_of({"text": text}))


def _of_figures(folder: Path) -> Stamp:
    file = folder / FIGURES_STAMP
    if not file.is_file():
        return Stamp(None, None)
    return Stamp(None, json.loads(text := file.read_text()), digest_of({"text": text}))


def _of_page(file: Path) -> Stamp:
    text = file.read_text("utf-8")
    config = re.search(r"<pre>(.*?)</pre>", text, re.S)
    made_from = re.search(r'<meta name="made-from" content="(.*?)">', text)
    if config is None:
        return DAMAGED
    settings = yaml.safe_load(html.unescape(config[1])) | {"results": None}
    return Stamp(settings, made_from and json.loads(html.unescape(made_from[1])))
