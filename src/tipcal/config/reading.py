"""Reading a config file, and saying what is wrong with it."""

import re
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from tipcal.errors import ConfigError, suggest
from tipcal.text import UNREADABLE, has_stray_underscore, read_text

MAX_BYTES = 2**21
MAX_NODES = 10**6

_TEXT = "tag:yaml.org,2002:str"
_TEXT_KEYS = {"results", "model", "preset", "observables", "parameter", "file", "time"}
"""Their values are names, even if they look like something else: `on`, `NO`, `2020`."""

S = TypeVar("S", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    """Reads `010` as ten, and `1:30` and `0.5_8` as text. YAML 1.1 has 8, 90 and 0.58."""


def _decimal(loader: _Loader, node: yaml.ScalarNode) -> Any:
    if has_stray_underscore(node.value):
        return node.value
    for kind in (int, float):
        try:
            return kind(node.value)
        except ValueError:
            pass
    return loader.construct_yaml_float(node) if "inf" in node.value.lower() else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _decimal)
_Loader.add_constructor("tag:yaml.org,2002:float", _decimal)


def read_config(path: Path) -> dict[str, Any]:
    """The file's contents, not yet validated."""
    if not path.is_file():
        raise ConfigError(f"there is no config file {path}. `tipcal init` writes one.")
    if path.stat().st_size > MAX_BYTES:
        raise ConfigError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    try:
        loader = _Loader(_without_tabs(read_text(path)))
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{path} must hold keys such as `studies:`.")
        _check_nodes(root, path)
        return loader.construct_document(root)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ConfigError(f"{path} is not valid YAML: {problem}") from None


def _without_tabs(text: str) -> str:
    """PyYAML takes no tab for a space. Those that indent stay errors, as their width is unknown."""
    lines = []
    for line in text.split("\n"):
        indent = re.match(r"[ \t]*(?=[^\s#])|", line)
        assert indent is not None
        lines.append(indent[0] + line[indent.end() :].replace("\t", " "))
    return "\n".join(lines)


def _check_nodes(root: yaml.Node, file: Path) -> None:
    pending: list[tuple[yaml.Node, tuple[str, ...]]] = [(root, ())]
    for _ in range(MAX_NODES):
        if not pending:
            return
        node, path = pending.pop()
        if len(path) > 20:
            break
        if isinstance(node, yaml.SequenceNode):
            for item in node.value:
                if item.tag.endswith(":bool"):  # No list holds truth values.
                    item.tag = _TEXT
            pending += [(item, (*path, str(i))) for i, item in enumerate(node.value)]
        elif isinstance(node, yaml.MappingNode):
            lines: dict[str, int] = {}
            for key, value in node.value:
                name, line = str(key.value), key.start_mark.line + 1
                if name in lines and name != "<<":
                    raise ConfigError(
                        f"{'.'.join((*path, name))}: duplicate key, on lines {lines[name]} and "
                        f"{line} of {file}. Remove or rename one."
                    )
                lines[name] = line
                if name != "<<":
                    key.tag = _TEXT  # A parameter may be called `on` or `NO`.
                if name in _TEXT_KEYS and value.tag.endswith((":bool", ":int", ":float")):
                    value.tag = _TEXT
                pending += [(key, path), (value, (*path, name))]
        elif UNREADABLE in node.value:
            line = node.start_mark.line + 1
            raise ConfigError(f"line {line} of {file} is not UTF-8. Save the file as UTF-8.")
    raise ConfigError(f"{file} is nested too deeply or repeats itself without end.")


def merge(base: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the keys of `extra` laid over it, section by section."""
    merged = dict(base)
    for key, value in extra.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def validate(kind: type[S], raw: Mapping[str, Any]) -> S:
    """Settings from plain data, or an error with one line for each mistake."""
    try:
        return kind.model_validate(raw)
    except ValidationError as error:
        lines = dict.fromkeys(_explain(kind, problem) for problem in error.errors())
        raise ConfigError("\n".join(lines)) from None


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    """The settings classes that a field's type mentions."""
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [kind for part in typing.get_args(annotation) for kind in sections_in(part)]


def _keys_at(kind: type[BaseModel], path: Sequence[Any]) -> list[str]:
    parts = iter(path)
    for part in parts:
        annotation = kind.model_fields[part].annotation
        kind = sections_in(annotation)[0]
        if re.search(r"(dict|list)\[", str(annotation)):
            next(parts, None)
    return list(kind.model_fields)


def _explain(kind: type[BaseModel], problem: Mapping[str, Any]) -> str:
    path, given, context = problem["loc"], problem["input"], problem.get("ctx", {})
    match problem["type"]:
        case "extra_forbidden":
            text = f"unknown key. {suggest(path[-1], _keys_at(kind, path[:-1]))}"
        case "missing":
            text = "this key is required."
        case "literal_error":
            options = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            text = f"{given!r} is not allowed. {suggest(given, options)}"
        case "value_error":
            text = str(context["error"])
            text += "" if text.endswith("?") else "."
        case "less_than_equal":
            text = f"{given} is past the limit of {context['le']}."
        case "too_long":
            text = f"{context['actual_length']} entries are past the limit of "
            text += f"{context['max_length']}."
        case "model_type":
            keys = ", ".join(_keys_at(kind, path))
            text = f"expected a section with keys from {{{keys}}}, got {given!r:.80}."
        case _:
            text = f"{problem['msg'].replace('Input should be', 'expected')}, got {given!r:.80}."
    shown = [str(part) for part in path if "[" not in str(part)]
    return f"{'.'.join(shown) or 'config'}: {text}"
