"""Rewrites the generated part of the reference pages from the code: `make docs`."""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
import typing
from functools import cache
from pathlib import Path

import tipcal
from tipcal.config.reading import sections_in
from tipcal.config.settings import CostSettings, ModelChoice, StudySettings
from tipcal.methods.ensemble.records import OffsetMembers
from tipcal.methods.paired.records import PairedFit
from tipcal.methods.paper.records import SecondOrderFit
from tipcal.methods.pulse.records import KickedRun
from tipcal.methods.registry import METHODS, AnySettings, Config, methods_accepting_key
from tipcal.notices import Code
from tipcal.records import fits, forced, points, progress, results, threshold
from tipcal.records.base import Record, fields_of, stored_name

MARK = "<!-- The rest is written by docs/generate.py. -->\n"
REPEATED_SECTIONS = "forcings", "scenarios"  # Their entries take keys that are listed already.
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
        for section in () if name in REPEATED_SECTIONS else inner:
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


def _signature(function):
    """The arguments and their defaults, without the types that the text explains."""
    arguments = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in arguments if each.name != "self"]
    return str(inspect.Signature(plain))


def _prose(docstring):
    """A docstring as Markdown, in which each entry of a section such as `Args:` is in a list."""
    text = re.sub(r"^(\w+):$", r"**\1**\n", docstring, flags=re.M)
    text = re.sub(r"(?<=\*\*Returns\*\*\n\n)(    .*\n)+", lambda m: textwrap.dedent(m[0]), text)
    text = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {8}(?=\S)", "  ", text, flags=re.M)


def api():
    for name in sorted(set(tipcal.__all__) - {"__version__"}, key=lambda n: (n[0].isupper(), n)):
        public = getattr(tipcal, name)
        yield f"\n## {name}\n"
        is_result = dataclasses.is_dataclass(public)
        if inspect.isfunction(public) or not (is_result or issubclass(public, Exception)):
            call = f"tipcal.{name}{_signature(public)}"
            yield (
                textwrap.fill(call, 116, initial_indent="    ", subsequent_indent="        ") + "\n"
            )
        yield _prose(inspect.getdoc(public))
        if is_result:
            yield "\n| attribute | meaning |\n| --- | --- |"
            for field in dataclasses.fields(public):
                if not field.name.startswith("_"):
                    yield f"| `{field.name}` | {_docstring(public, field.name)} |"
            if plot := getattr(public, "plot", None):
                yield f"| `plot{_signature(plot)}` | {' '.join(plot.__doc__.split())} |"


def warnings():
    yield "\n| code | meaning |\n| --- | --- |"
    for code in Code:
        yield f"| `{code}` | {_docstring(Code, code.name)} |"


def pages():
    """Each page's path, and what it should hold."""
    for make in (api, configuration, outputs, warnings):
        path = Path(__file__).parent / "reference" / f"{make.__name__}.md"
        written = path.read_text("utf-8").partition(MARK)[0]
        yield path, written + MARK + "\n".join(make()) + "\n"


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
