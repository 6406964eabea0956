"""Reads YAML so that codes stay text, and a repeated key or a runaway file is an error."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from markuplake.schemas.errors import ConfigError, LimitError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads Norway's `NO` as false and the product `0101` as 65. This does neither."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        self.flatten_mapping(node)
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                key.tag = "tag:yaml.org,2002:str"  # or the sector 10.10 would be 10.1
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"The config file {path} cannot be read: {error.strerror}. Check the path, or draft "
            "a config with `markuplake init FILE…`."
        ) from None
    if len(content) > MAX_BYTES:
        raise LimitError(
            f"{path} is larger than the {MAX_BYTES:,} bytes that a config may have. Name the "
            "config here; data files go under its key inputs."
        )
    return parse_yaml(content, str(path))


def parse_yaml(content: str | bytes, origin: str) -> Any:
    try:
        _check_size(content, origin)
        return yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(
            f"{origin}{line} is not valid YAML: {error.problem}. Check the keys, brackets and "
            "indentation, and put quotes around a value that holds : # * [ or {."
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"{origin} is not valid YAML: {cause}. Save it as UTF-8 text.") from None


def _check_size(content: str | bytes, origin: str) -> None:
    """Counts values as they would be once aliases are expanded, without expanding them."""
    values = 0
    anchored: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(content, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            anchored[event.anchor] = MAX_VALUES  # an alias inside its own anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchored[anchor] = values - before
        values += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_DEPTH or values > MAX_VALUES:
            raise LimitError(
                f"{origin} passes the limits of a config: {MAX_DEPTH} levels of nesting, and "
                f"{MAX_VALUES:,} values with aliases expanded. Simplify it."
            )
