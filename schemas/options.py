"""The base of every part of the config, and the presets that fill a job's options."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict

from .validation import validate

Preset = Literal["recommended", "paper"]


class _Default:
    def __repr__(self) -> str:
        return "DEFAULT"


DEFAULT: Any = _Default()
"""In a public function's signature: the option has the value that the preset gives it."""


def _as_code(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Code = Annotated[str, BeforeValidator(_as_code)]
"""An identifier or code. It is text, even where the user wrote it as a whole number."""


class Section(BaseModel):
    """Settings in which an unknown key is an error. Each field has a description for the docs."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class JobOptions(Section):
    """A job's options. The fields' defaults are the `recommended` preset."""

    paper: ClassVar[Mapping[str, Any]] = {}
    """The values that `preset: paper` changes."""

    @classmethod
    def resolve(cls, given: Mapping[str, Any], preset: str = "recommended", at: str = "") -> Self:
        """The options under a preset, with explicit ones winning. `at` prefixes keys in errors."""
        chosen = validate(_PresetChoice, {"preset": preset}).preset
        return validate(cls, {**(cls.paper if chosen == "paper" else {}), **given}, at)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """As `given_options`, under the function's `preset`."""
        return cls.resolve(given_options(cls, arguments), arguments["preset"])


def given_options(model: type[Section], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options in the `locals()` of a public function, at its start.

    That function has a keyword for each option, with the default `DEFAULT`. It gathers any other
    in `**unknown`, so that a misspelt one gets a suggestion.
    """
    keys = [field.alias or name for name, field in model.model_fields.items()]
    given = {key: arguments[key] for key in keys if arguments.get(key, DEFAULT) is not DEFAULT}
    return given | arguments["unknown"]


class _PresetChoice(Section):
    preset: Preset
