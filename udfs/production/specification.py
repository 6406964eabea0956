"""What is estimated: the part that each column plays, the production function, and the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg

from ...schemas.estimates import POOLED
from ...schemas.jobs.production import DERIVED, ProductionOptions, monomials, term_name
from ...schemas.statuses import (
    MISSPECIFIED,
    MULTIPLE_OPTIMA,
    NO_COEFFICIENTS,
    NOT_IDENTIFIED,
    OK,
    TOO_FEW_FIRMS,
    WEAKLY_IDENTIFIED,
)
from ..shared.grouping import Floats

BUILT_IN = (*DERIVED, "location")
"""Variables that dgkp uses whenever the data have them."""
PRICE_VARIABLES = ("log_price", "market_share", "exporter", "location")
"""The arguments of the input price function w in equation 12, apart from product effects."""
USABLE = frozenset({OK, WEAKLY_IDENTIFIED, MULTIPLE_OPTIMA, MISSPECIFIED})
"""The statuses under which a sector gets markups."""
RETURNS = "returns_to_scale"
LARGEST_SHARE = 2.0
"""If the median firm spends more than this times its revenue on an input, the units differ."""


@dataclass(frozen=True)
class Roles:
    """The user's columns, by the part that they play."""

    inputs: tuple[str, ...]
    state: tuple[str, ...]
    """The inputs that are fixed before the year's productivity is known."""
    proxy: str | None
    flexible: str | None
    """The input whose elasticity and share give the markup."""
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    named: tuple[str, ...]
    """Every variable that the user asked for as a control, an instrument or an argument of w."""
    wedges: tuple[str, ...]
    """Labour and materials, where they give a wage markdown."""

    @classmethod
    def of(cls, options: ProductionOptions) -> Self:
        return cls(
            inputs=options.inputs,
            state=options.state,
            proxy=options.proxy_column,
            flexible=options.flexible_input,
            controls=options.controls,
            instruments=options.instruments,
            named=options.named_variables,
            wedges=options.wedges,
        )

    def focus(self, inputs: Sequence[str]) -> int:
        """The place of the elasticity whose precision is judged: the flexible input's, if there."""
        return inputs.index(self.flexible) if self.flexible in inputs else 0

    def column(self, name: str) -> str:
        """The panel's column for a user's column, whose own name might clash with one of ours."""
        if name in self.inputs:
            return f"input_{self.inputs.index(name)}"
        if name == self.proxy:
            return "proxy"
        return name if name in BUILT_IN else f"named_{self.named.index(name)}"


class Technology:
    """The production function f, a polynomial in log inputs (equation B.1 and footnote 37).

    Its monomials start with the constant and are closed under differentiation, which makes
    derivatives and changes of origin linear maps of the coefficients.
    """

    def __init__(
        self, inputs: Sequence[str], degree: int, only: Sequence[tuple[int, ...]] = ()
    ) -> None:
        """`only` gives the monomials, where they are not those of the paper's functions."""
        self.inputs, self.degree = list(inputs), degree
        self.monomials = list(only or monomials(len(inputs), degree))
        self.terms = [term_name(monomial, inputs) for monomial in self.monomials]
        # A monomial is an earlier one times one input, so each costs a single multiplication.
        self._parents = [self.monomials.index(monomial[:-1]) for monomial in self.monomials]

    @classmethod
    def cubic(cls, inputs: Sequence[str], integrated: int | None = None) -> Self:
        """Every term up to the cubic. The elasticity of the input `integrated` is a cubic too."""
        terms = [
            term
            for order in range(5)
            for term in combinations_with_replacement(range(len(inputs)), order)
            if order < 4 or integrated in term
        ]
        return cls(inputs, 3, terms)

    def basis(self, inputs: Floats) -> Floats:
        """The value of each monomial (columns) for each row of log inputs."""
        values = np.ones((len(inputs), len(self.monomials)), order="F")
        for at in range(1, len(self.monomials)):
            values[:, at] = values[:, self._parents[at]] * inputs[:, self.monomials[at][-1]]
        return values

    @cached_property
    def derivatives(self) -> Floats:
        """`derivatives[i] @ beta` holds the coefficients of the output elasticity of input i."""
        size = len(self.monomials)
        maps = np.zeros((len(self.inputs), size, size))
        for at, monomial in enumerate(self.monomials):
            for place, variable in enumerate(monomial):
                lowered = monomial[:place] + monomial[place + 1 :]
                maps[variable, self.monomials.index(lowered), at] += 1
        return maps

    @cached_property
    def scale_derivative(self) -> Floats:
        """The derivative when all inputs move together, which gives the returns to scale."""
        return self.derivatives.sum(axis=0)

    def elasticities(self, inputs: Floats, beta: Floats) -> Floats:
        """Output elasticities (footnote 39), one column an input. `beta` may differ by row."""
        basis = self.basis(inputs)
        return np.column_stack([(basis @ by * beta).sum(axis=1) for by in self.derivatives])

    def shifted(self, beta: Floats, shift: Floats) -> Floats:
        """The coefficients of x -> f(x + shift), by a Taylor series that ends at the quartic."""
        step = np.tensordot(shift, self.derivatives, axes=1)
        return beta + step @ (beta + step @ (beta + step @ (beta + step @ beta / 4) / 3) / 2)

    def along_scale(self, inputs: Floats, beta: Floats) -> Floats:
        """f(x + rho) as a cubic in rho: the rows are f1, a, b and c of equations 23 and 25."""
        terms = [self.basis(inputs)]
        for order in (1, 2, 3):
            terms.append(terms[-1] @ self.scale_derivative / order)
        return np.array([(each * beta).sum(axis=1) for each in terms])

    def restriction(self, constant_returns: bool) -> tuple[Floats, Floats]:
        """(origin, span) such that the allowed coefficients are `origin + span @ free`.

        The constant is held at zero: it cannot be told from mean productivity.
        """
        identity = np.eye(len(self.monomials))
        if not constant_returns:
            return np.zeros(len(identity)), identity[:, 1:]
        # Equal elasticities that sum to one, plus any change that leaves returns to scale alone.
        origin = identity[1 : 1 + len(self.inputs)].mean(axis=0)
        return origin, linalg.null_space(np.vstack([identity[0], self.scale_derivative]))


@dataclass(frozen=True)
class _Common:
    roles: Roles
    technology: Technology
    constant_returns: bool
    first_stage_degree: int
    min_firms: int
    extended_moments: bool
    exit_correction: bool | None
    year_effects: bool | None
    """This and `exit_correction` are None where the sector's data decide."""
    bias_intervals: bool

    def fewest_firms(self, replicating: bool) -> int:
        """`min_firms` decides which sectors are estimated. It does not apply again to a draw."""
        return 2 if replicating else self.min_firms


@dataclass(frozen=True)
class Dgkp(_Common):
    """The multi-product method (sections 3.2 and 3.3)."""

    price_variables: tuple[str, ...]
    """The arguments of w; none if input prices are not controlled for."""
    price_degree: int
    product_effects: bool
    selection_correction: bool
    # The rest depart from the paper, for reasons that docs/defaults.md gives.
    expected_shares: bool
    observed_quantities: bool


@dataclass(frozen=True)
class FirmLevel(_Common):
    """One of the methods that need only firms' accounts."""

    method: str
    has_first_stage: bool
    share_correction: bool
    gross_output: bool
    window: int
    """The years behind each year's elasticities; 0 for all."""

    @property
    def has_second_lags(self) -> bool:
        """Whether output and the inputs of two years before are instruments."""
        extended = self.method == "acf" and self.extended_moments and self.gross_output
        return extended or self.method == "dynamic_panel"


Method = Dgkp | FirmLevel


def specify(options: ProductionOptions) -> Method:
    """What the estimators need of the options, with every default settled."""
    roles, method = Roles.of(options), options.method
    technology, exit_correction = (
        Technology(options.inputs, options.degree),
        options.exit_correction,
    )
    if method == "gnr" and options.degree > 1:
        technology = Technology.cubic(roles.inputs, integrated=roles.focus(roles.inputs))
    if method == "ols" or (method == "gnr" and options.is_textbook):
        exit_correction = bool(exit_correction)
    year_effects, textbook = options.year_effects, options.is_textbook
    common = (
        roles,
        technology,
        options.constant_returns,
        options.smoothing_degree,
        options.min_firms,
        options.moments == "extended" if options.moments else not textbook,
        exit_correction,
        # For dgkp, changes in tariffs over time are much of what identifies the function.
        False if year_effects is None and (textbook or method == "dgkp") else year_effects,
        not textbook if options.bias_intervals is None else options.bias_intervals,
    )
    if method != "dgkp":
        corrected = options.share_correction
        return FirmLevel(
            *common,
            method=method,
            has_first_stage=options.has_first_stage,
            # On revenue, the first stage's residual is largely the markup itself.
            share_correction=options.output_is_quantity if corrected is None else corrected,
            gross_output=not options.value_added,
            window=int(method == "cost_share") if options.window is None else options.window,
        )
    named = options.input_price_variables
    price_variables = PRICE_VARIABLES if named is None else named
    return Dgkp(
        *common,
        price_variables=price_variables if options.input_price_control else (),
        price_degree=options.input_price_degree,
        product_effects=options.has_product_effects,
        selection_correction=options.selection_correction,
        expected_shares=options.expected_shares,
        observed_quantities=options.quantities == "observed",
    )


@dataclass(frozen=True)
class SectorFit:
    """One sector's production function, or the reason that it has none."""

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
    """Controls that the sector's data could not support, for the note in `sample_flow`."""
    by_year: dict[int, "SectorFit"] = field(default_factory=dict)
    """Under `window`, the fit from which each year's markups come."""
    bias: dict[tuple[str, str], tuple[float, float]] | None = field(default_factory=dict)
    """For some coefficients and elasticities, by those words and the term: the least and the most
    by which they may be too high. None if there is a bias that the data cannot measure."""

    @classmethod
    def sized(cls, sample: pd.DataFrame) -> Self:
        """The size of an estimation sample, with the status that stands if it is too small."""
        firms, revenue = sample["firm"].nunique(), sample["revenue"].sum()
        return cls(TOO_FEW_FIRMS, n_obs=len(sample), n_firms=firms, revenue=revenue)

    @classmethod
    def supplied(cls, coefficients: Mapping[str, Mapping[str, float]], sector: str) -> Self:
        """From the user's coefficients for the sector, or else from those for all."""
        given = coefficients.get(sector, coefficients.get(POOLED))
        if given is None:
            return cls(NO_COEFFICIENTS)
        return cls(OK, dict(given), diagnostics={"supplied": 1.0})

    @property
    def usable(self) -> bool:
        return self.status in USABLE

    @property
    def has_estimates(self) -> bool:
        return self.usable or any(each.usable for each in self.by_year.values())

    def judged(self, status: str) -> Self:
        """With this status, and without numbers if they are not identified."""
        if status == NOT_IDENTIFIED:
            return replace(self, status=status, coefficients={}, elasticities={}, std_errors={})
        return replace(self, status=status)

    def of_year(self, year: int) -> "SectorFit":
        return self.by_year.get(year, self)


Fits = Mapping[str, SectorFit]


def vector(coefficients: Mapping[str, float], terms: Sequence[str]) -> Floats:
    return np.array([coefficients.get(term, 0.0) for term in terms])


def with_returns(inputs: Sequence[str], elasticities: Floats) -> dict[str, float]:
    return dict(
        zip([*inputs, RETURNS], [*elasticities.tolist(), float(elasticities.sum())], strict=True)
    )
