"""Reading a YAML config file, validating it with pydantic, and explaining any mistakes in it."""

import re
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from tipcal.errors import ConfigError, suggest
from tipcal.text import REPLACEMENT_CHARACTER, has_stray_underscore, read_text

# These limits lie far beyond any real config. They stop a file that was named by mistake, or a
# YAML alias that refers to itself, from using up the memory.
MAX_CONFIG_BYTES = 2**21
MAX_NODES = 10**6
MAX_DEPTH = 20

_STRING_TAG = "tag:yaml.org,2002:str"
_MERGE_KEY = "<<"  # YAML's key for including another mapping. It may occur several times.
_KEYS_OF_NAMES = {"results", "model", "preset", "observables", "parameter", "file", "time"}
"""The keys whose values are names, even if they look like something else: `on`, `NO`, `2020`."""

SettingsT = TypeVar("SettingsT", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    """A YAML loader that takes only decimal notation for a number.

    It reads `010` as ten, and `1:30` and `0.5_8` as text. YAML 1.1 has 8, 90 and 0.58 for these.
    """


def _construct_decimal(loader: _Loader, node: yaml.ScalarNode) -> Any:
    """Return the number that a node holds, or its text if that is not a decimal number."""
    if has_stray_underscore(node.value):
        return node.value
    for number_type in (int, float):
        try:
            return number_type(node.value)
        except ValueError:
            pass
    return loader.construct_yaml_float(node) if "inf" in node.value.lower() else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:float", _construct_decimal)


def read_config(path: Path) -> dict[str, Any]:
    """Return the contents of a config file as plain data, which is not yet validated."""
    if not path.is_file():
        raise ConfigError(f"there is no config file {path}. `tipcal init` writes one.")
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise ConfigError(f"{path} is larger than the limit of {MAX_CONFIG_BYTES // 2**20} MiB.")
    try:
        loader = _Loader(_replace_inner_tabs(read_text(path)))
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise ConfigError(f"{path} must hold keys such as `studies:`.")
        _check_and_retag(root, path)
        return loader.construct_document(root)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ConfigError(f"{path} is not valid YAML: {problem}") from None


def _replace_inner_tabs(text: str) -> str:
    """Return the text with spaces for its tabs, since PyYAML does not accept a tab as a space.

    Tabs that indent a key or a value stay, and so cause an error, because their width is unknown.
    """
    lines = []
    for line in text.split("\n"):
        match = re.match(r"[ \t]*(?=[^\s#])", line)
        indent = match[0] if match else ""
        lines.append(indent + line[len(indent) :].replace("\t", " "))
    return "\n".join(lines)


def _check_and_retag(root: yaml.Node, file: Path) -> None:
    """Check a parsed YAML document, and tag its names as text so that they stay names.

    Duplicate keys, characters that could not be decoded and endless nesting raise an error.
    """
    pending: list[tuple[yaml.Node, tuple[str, ...]]] = [(root, ())]
    for _ in range(MAX_NODES):
        if not pending:
            return
        node, key_path = pending.pop()
        if len(key_path) > MAX_DEPTH:
            break
        if isinstance(node, yaml.SequenceNode):
            for i, item in enumerate(node.value):
                if item.tag.endswith(":bool"):  # No setting is a list of truth values.
                    item.tag = _STRING_TAG
                pending.append((item, (*key_path, str(i))))
        elif isinstance(node, yaml.MappingNode):
            _check_and_retag_mapping(node, key_path, file)
            for key, value in node.value:
                pending += [(key, key_path), (value, (*key_path, str(key.value)))]
        elif REPLACEMENT_CHARACTER in node.value:
            line = node.start_mark.line + 1
            raise ConfigError(f"line {line} of {file} is not UTF-8. Save the file as UTF-8.")
    raise ConfigError(f"{file} is nested too deeply or repeats itself without end.")


def _check_and_retag_mapping(node: yaml.MappingNode, key_path: tuple[str, ...], file: Path) -> None:
    """Refuse duplicate keys in one mapping, and tag as text its keys and any values that name."""
    line_of_key: dict[str, int] = {}
    for key, value in node.value:
        name = str(key.value)
        if name == _MERGE_KEY:
            continue
        line = key.start_mark.line + 1
        if name in line_of_key:
            raise ConfigError(
                f"{'.'.join((*key_path, name))}: duplicate key, on lines {line_of_key[name]} and "
                f"{line} of {file}. Remove or rename one."
            )
        line_of_key[name] = line
        key.tag = _STRING_TAG  # A parameter may be called `on` or `NO`.
        is_label = key_path[-1:] == ("select",) and value.tag.endswith(":bool")  # As in `NO`.
        if (is_label or name in _KEYS_OF_NAMES) and value.tag.endswith((":bool", ":int", ":float")):
            value.tag = _STRING_TAG


def merge(base: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` updated with `extra`. Sections that both have are merged recursively."""
    merged = dict(base)
    for key, value in extra.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            merged[key] = merge(merged[key], value)
        else:
            merged[key] = value
    return merged


def validate(settings_class: type[SettingsT], raw: Mapping[str, Any]) -> SettingsT:
    """Return the settings made from plain data, or raise an error with a line for each mistake."""
    try:
        return settings_class.model_validate(raw)
    except ValidationError as error:
        lines = dict.fromkeys(_explain(settings_class, problem) for problem in error.errors())
        raise ConfigError("\n".join(lines)) from None


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    """Return the settings classes that a field's type mentions, as in `dict[str, Bounds]`."""
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [section for part in typing.get_args(annotation) for section in sections_in(part)]


def _allowed_keys(settings_class: type[BaseModel], key_path: Sequence[Any]) -> list[str]:
    """Return the keys of the section at `key_path` within `settings_class`."""
    section = settings_class
    keys = iter(key_path)
    for key in keys:
        annotation = section.model_fields[key].annotation
        section = sections_in(annotation)[0]
        if re.search(r"(dict|list)\[", str(annotation)):
            next(keys, None)  # Skip the entry's name or index, which is not a field.
    return list(section.model_fields)


def _explain(settings_class: type[BaseModel], problem: Mapping[str, Any]) -> str:
    """Return one of pydantic's validation errors as a line of the form "key.path: mistake"."""
    key_path = problem["loc"]
    given = problem["input"]
    details = problem.get("ctx", {})
    match problem["type"]:
        case "extra_forbidden":
            allowed = _allowed_keys(settings_class, key_path[:-1])
            text = f"unknown key. {suggest(key_path[-1], allowed)}"
        case "missing":
            text = "this key is required."
        case "literal_error":
            options = details["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            text = f"{given!r} is not allowed. {suggest(given, options)}"
        case "value_error":
            text = str(details["error"])
            if not text.endswith("?"):
                text += "."
        case "less_than_equal":
            text = f"{given} is past the limit of {details['le']}."
        case "too_long":
            count, limit = details["actual_length"], details["max_length"]
            text = f"{count} entries are past the limit of {limit}."
        case "model_type":
            keys = ", ".join(_allowed_keys(settings_class, key_path))
            text = f"expected a section with keys from {{{keys}}}, got {given!r:.80}."
        case _:
            text = f"{problem['msg'].replace('Input should be', 'expected')}, got {given!r:.80}."
    user_keys = [str(key) for key in key_path if not _is_pydantics(key)]
    return f"{'.'.join(user_keys) or 'config'}: {text}"


def _is_pydantics(key: Any) -> bool:
    """Return whether a part of a key's path is pydantic's, as "[key]" is, and "k[0]" is not."""
    return "[" in str(key) and not re.fullmatch(r"\w+\[[\d,]+\]", str(key))
