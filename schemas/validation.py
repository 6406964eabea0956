"""Turns pydantic's findings into messages that name the key, the cause and the fix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from .errors import ConfigError, bullets, suggest
from .secrets import redact

Model = TypeVar("Model", bound=BaseModel)


class InvalidSettingsError(ConfigError):
    """Every problem found in some settings."""

    def __init__(self, problems: Sequence[str]) -> None:
        self.problems = list(dict.fromkeys(map(redact, problems)))
        heading = f"The settings have {len(self.problems)} problems:"
        super().__init__(bullets(heading, self.problems) if self.problems[1:] else problems[0])

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return type(self), (self.problems,)


def validate(model: type[Model], data: Mapping[str, Any], at: str = "") -> Model:
    """The validated model, or an error listing all problems, their keys prefixed by `at`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = [_explain(model, finding, at) for finding in error.errors()]
        raise InvalidSettingsError(problems) from None


def _explain(model: type[BaseModel], finding: Mapping[str, Any], at: str) -> str:
    # Pydantic adds the alternative of a union that it tried, such as "list[str]", to the location.
    location = [str(part) for part in finding["loc"] if "[" not in str(part)]
    key = ".".join(part for part in (at, *location) if part) or "config"
    if finding["type"] == "extra_forbidden":
        hint = suggest(location[-1], _keys_at(model, location[:-1]))
        return f"{key}: unknown key. {hint}".strip()
    if finding["type"] == "missing":
        return f"{key}: this key is required. Add it."
    message = finding["msg"].removeprefix("Value error, ").rstrip(".")
    if finding["type"] == "value_error":
        return f"{key}: {message}{'' if message.endswith('?') else '.'}"
    if finding["type"] in ("model_type", "dict_type"):
        message = "Input should be a mapping of keys to values"
    # Spark's settings may hold secrets, under any name and in any shape.
    given = "" if location[:1] == ["spark"] else f", but is {finding['input']!r}"
    return f"{key}: {message.replace('Input should', 'should')}{given}."


def _keys_at(model: type[BaseModel], location: Sequence[str]) -> list[str]:
    for part in location:
        for name, field in model.model_fields.items():
            if part in (name, field.alias):
                model = next(models_in(field.annotation), model)
                break
    return [field.alias or name for name, field in model.model_fields.items()]


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a type annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)
