"""Rewrites the generated part of two pages from the code: `make docs`."""

import ast
import inspect
import itertools
import textwrap
import typing
from functools import cache
from pathlib import Path

from tipcal.config.reading import sections_in
from tipcal.config.settings import CostSettings, ModelChoice, StudySettings
from tipcal.methods.ensemble.records import OffsetMembers
from tipcal.methods.paired.records import PairedFit
from tipcal.methods.paper.records import SecondOrderFit
from tipcal.methods.pulse.records import KickedRun
from tipcal.methods.registry import METHODS, AnySettings, Config, methods_accepting_key
from tipcal.records import fits, forced, points, progress, results, threshold
from tipcal.records.base import Record, fields_of, stored_name

MARK = "<!-- The rest is written by docs/generate.py. -->\n"
FILES = {
    "history.nc": results.History,
    "check.nc": results.FinalCheck,
    "threshold.nc": threshold.ThresholdRecord,
    "forced.nc": forced.ForcedRecord,
    "sweep.nc": results.SweepRecord,
    "cost.nc": results.Cost,
    "var_fit.nc": fits.VarFit,
    "fixed_run.nc, pulse": KickedRun,
    "varied_run.nc, ensemble": OffsetMembers,
    "second_order_fit.nc, paired": PairedFit,
    "second_order_fit.nc, paper": SecondOrderFit,
}


@cache
def _attribute_docstrings(cls):
    """The string that follows each attribute in a class's own body, by the attribute's name."""
    try:
        body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    except (OSError, TypeError):  # It has no source, as when pydantic has merged several.
        return {}
    return {
        ast.unparse(getattr(first, "target", None) or first.targets[0]): second.value.value
        for first, second in itertools.pairwise(body)
        if isinstance(first, ast.Assign | ast.AnnAssign) and isinstance(second, ast.Expr)
    }


def _docstring(cls, name):
    texts = (_attribute_docstrings(base).get(name) for base in cls.__mro__)
    return " ".join(next(filter(None, texts), "").split())


def _default(field):
    if field.is_required():
        return "required"
    if field.default in (None, {}, []):
        return ""
    text = (
        f"{field.default:.3g}"
        if isinstance(field.default, int) and field.default > 9999
        else str(field.default)
    )
    return f"`{text.lower() if isinstance(field.default, bool) else text}`"


def _keys(kind, names, prefix=""):
    for name in names:
        field = kind.model_fields[name]
        inner = [] if kind is Config else sections_in(field.annotation)
        if text := field.description or _docstring(kind, name):
            if typing.get_origin(field.annotation) is typing.Literal:
                text += (
                    f" One of: {', '.join(f'`{o}`' for o in typing.get_args(field.annotation))}."
                )
            users = methods_accepting_key(prefix + name)
            if kind is not CostSettings and 0 < len(users) < len(METHODS):
                text = f"Only {', '.join(users)}. {text}"
            yield f"| `{prefix}{name}` | {_default(field)} | {text} |"
        for section in inner:
            named = ".NAME" if "dict[" in str(field.annotation) else ""
            yield from _keys(section, section.model_fields, f"{prefix}{name}{named}.")


def configuration():
    shared = list(ModelChoice.model_fields)
    for title, kind, names in [
        ("Top level", Config, Config.model_fields),
        ("Keys of studies and cost studies", ModelChoice, shared),
        (
            "Keys of a study",
            AnySettings,
            [n for n in StudySettings.model_fields | AnySettings.model_fields if n not in shared],
        ),
        (
            "Keys of a cost study",
            CostSettings,
            [n for n in CostSettings.model_fields if n not in shared],
        ),
    ]:
        yield f"\n## {title}\n\n| key | default | meaning |\n| --- | --- | --- |"
        yield from _keys(kind, names)


def _variables(record, prefix=""):
    for field, kind in fields_of(record):
        if kind in (
            progress.Progress,
            points.Point,
            points.ThresholdPoint,
            points.TippingSlopes,
        ):
            continue  # Bookkeeping, which the page describes in a sentence.
        if issubclass(kind, Record):
            yield from _variables(kind, prefix + field.metadata["prefix"])
        elif "long_name" in field.metadata:
            dims = ", ".join(field.metadata["dims"])
            meaning = field.metadata["long_name"].replace("|", r"\|")
            yield f"| `{prefix}{stored_name(field)}` | {dims} | {meaning} |"


def outputs():
    for title, record in FILES.items():
        yield f"\n### {title}\n\n| variable | dimensions | meaning |\n| --- | --- | --- |"
        yield from _variables(record)


def pages():
    """Each page's path, and what it should hold."""
    for make in (configuration, outputs):
        path = Path(__file__).with_name(f"{make.__name__}.md")
        written = path.read_text("utf-8").partition(MARK)[0]
        yield path, written + MARK + "\n".join(make()) + "\n"


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
