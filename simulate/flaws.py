"""The ordinary flaws of real data that a simulator can add, each mild or severe."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..schemas.errors import ConfigError, suggest

SEVERITIES = ("mild", "severe")


@dataclass(frozen=True)
class Flaw:
    meaning: str
    """What is wrong with the data. `{}` stands for the size."""
    mild: float
    severe: float


def sizes(known: Mapping[str, Flaw], asked: Iterable[str]) -> dict[str, float]:
    """The size of each flaw asked for, as `name`, `name=mild` or `name=severe`, the default."""
    found = {}
    for text in [asked] if isinstance(asked, str) else asked:
        name, _, severity = text.partition("=")
        if name not in known:
            raise ConfigError(f"There is no flaw '{name}'. {suggest(name, list(known))}")
        if severity not in ("", *SEVERITIES):
            raise ConfigError(f"Write {name}=mild or {name}=severe, and not '{text}'.")
        found[name] = known[name].mild if severity == "mild" else known[name].severe
    return found
