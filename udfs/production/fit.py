"""One sector's estimated production function, and the step from moments to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...schemas.jobs.production import PRICE_TERM, ProductionOptions
from ...schemas.statuses import OK
from .identification import UNSCALED, status_of
from .moments import Moments
from .optima import Screen, diagnose, follow, search
from .technology import Technology

USABLE = (OK, "weakly_identified", "multiple_optima")
"""The statuses under which a sector gets markups, from the least doubt to the most."""
RETURNS = "returns_to_scale"


@dataclass(frozen=True)
class SectorFit:
    status: str
    coefficients: dict[str, float] = field(default_factory=dict)
    elasticities: dict[str, float] = field(default_factory=dict)
    """Means over the estimation sample, by input, and their sum."""
    std_errors: dict[str, float] = field(default_factory=dict)
    """Of coefficients, for the methods that have a formula for them."""
    n_obs: int = 0
    n_identifying: int = 0
    n_firms: int = 0
    revenue: float = 0.0
    diagnostics: dict[str, float] = field(default_factory=dict)
    optima: list[dict[str, Any]] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    @property
    def usable(self) -> bool:
        return self.status in USABLE


def count(sample: pd.DataFrame) -> SectorFit:
    """The size of an estimation sample, with the status that stands if it is too small."""
    firms, revenue = sample["firm"].nunique(), sample["revenue"].sum()
    return SectorFit("too_few_firms", n_obs=len(sample), n_firms=firms, revenue=revenue)


def screen_of(options: ProductionOptions, inputs: Sequence[str] = ()) -> Screen:
    physical = options.method == "dgkp"
    static = [options.proxy_column] if physical else set(options.inputs) - set(options.state)
    places = [at for at, name in enumerate(inputs or options.inputs) if name in static]
    return Screen(places, physical)


def technology_of(options: ProductionOptions, inputs: Sequence[str] = ()) -> Technology:
    return Technology(inputs or options.inputs, options.degree)


def vector(coefficients: Mapping[str, float], terms: Sequence[str]) -> np.ndarray:
    return np.array([coefficients.get(term, 0.0) for term in terms])


def with_returns(inputs: Sequence[str], elasticities: np.ndarray) -> dict[str, float]:
    return dict(
        zip([*inputs, RETURNS], [*elasticities.tolist(), float(elasticities.sum())], strict=True)
    )


def solve(
    counted: SectorFit,
    moments: Moments,
    options: ProductionOptions,
    start: SectorFit | None,
    price_terms: Sequence[str] = (),
) -> SectorFit:
    """Fills `counted` in with the best optimum, or the one next to a bootstrap's `start`.

    A replication fails if it ends where the search would not have looked.
    """
    inputs, terms = moments.technology.inputs, moments.technology.terms
    price_terms = [PRICE_TERM + term for term in price_terms]
    screen = screen_of(options, inputs)
    counted = replace(counted, n_identifying=moments.rows)
    if moments.rows < 2 * (moments.size + moments.columns):
        return replace(counted, status="too_few_observations")
    if moments.surplus < 0:
        sizes = {"parameters": moments.size, "instruments": moments.size + moments.surplus}
        return replace(counted, status="not_identified", diagnostics={**sizes})
    if start is None:
        optima = search(moments, screen)
        best = optima[0]
        focus = inputs.index(options.flexible_input) if options.flexible_input in inputs else 0
        diagnostics = diagnose(moments, best, focus)
        found = [
            {
                "objective": each.objective,
                "starts": each.starts,
                "elasticities": dict(zip(inputs, each.elasticities, strict=True)),
                "verdict": each.verdict,
            }
            for each in optima
        ]
        status = status_of(best.verdict, diagnostics, any(o.verdict == "rival" for o in optima))
        counted = replace(counted, status=status, diagnostics=diagnostics, optima=found)
    else:
        known = vector(start.coefficients, terms), vector(start.coefficients, price_terms)
        best = follow(
            moments, moments.parameters(*known), screen, UNSCALED not in start.diagnostics
        )
        counted = replace(counted, status=OK if best.verdict == "candidate" else best.verdict)
    if not counted.usable and counted.status != "implausible":
        return counted
    values = np.concatenate(moments.coefficients(best.parameters)).tolist()
    coefficients = dict(zip([*terms, *price_terms], values, strict=True))
    elasticities = with_returns(inputs, best.elasticities)
    return replace(counted, coefficients=coefficients, elasticities=elasticities)
