"""One year of an economy as arrays, and the demand elasticities that its sellers face (section 3).

A firm is its position in vectors that have one number a firm. The formulas use only arithmetic, so
that the same functions serve NumPy arrays and Spark columns.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from ..shared.grouping import Codes, Floats, order_by

Side = Literal["seller", "buyer"]

COMMON = 3
"""Sigma, rho and eta come first in a vector of parameters, and then one sigma a sector."""
LEAST_FIRMS = 30
"""With fewer, neither the spread of residuals nor a share of firms says much."""


@dataclass(frozen=True)
class _Columns:
    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def from_columns(cls, columns: Any) -> Self:
        """From a pandas frame or an Arrow table that has a column for each field."""
        return cls(*(np.asarray(columns[name]) for name in cls.names()))

    def __getitem__(self, rows: slice | Codes) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in self.names()))


@dataclass(frozen=True)
class Firms(_Columns):
    """These columns of `network_firms`. Firms of one sector are next to each other."""

    sector: Codes
    labor: Floats
    imports: Floats
    purchases: Floats
    network_sales: Floats
    final_sales: Floats
    exports: Floats
    final_demand_share: Floats
    suppliers: Codes
    buyers: Codes

    def __len__(self) -> int:
        return len(self.sector)

    @cached_property
    def sales(self) -> Floats:
        return self.network_sales + self.final_sales + self.exports

    @cached_property
    def cost(self) -> Floats:
        """The observed cost, C^E of section 4."""
        return self.labor + self.purchases + self.imports

    @cached_property
    def import_share(self) -> Floats:
        """Of spending on goods."""
        return ratio(self.imports, self.purchases + self.imports)

    @cached_property
    def cost_shares(self) -> tuple[Floats, Floats]:
        """Of labour, and of goods."""
        return self.labor / self.cost, (self.purchases + self.imports) / self.cost

    def with_amounts(self, **amounts: Any) -> "Firms":
        """The firms with other amounts, and the shares of final demand that go with those."""
        final = amounts.get("final_sales", self.final_sales)
        return replace(self, **amounts, final_demand_share=final / (final.sum() or 1.0))

    @property
    def sellers_by_sector(self) -> Codes:
        """How many of each sector's firms sell to other firms."""
        return np.bincount(self.sector, self.buyers > 0).astype(np.int64)


@dataclass(frozen=True)
class Records:
    """What the year's inputs say beyond the firms and links of the model."""

    reported_sales: Floats
    """Before they were raised to cover links and exports."""
    recorded: Floats
    """Purchases from any seller, in the sample or not."""
    excess: Floats
    """Materials less those purchases and imports; NaN where the accounts have no materials."""
    counted: bool = True
    """Whether a positive excess is in the firm's labour."""
    outside: float = 0.0
    """The share of the value of links that has an end outside the sample."""
    unmatched: float = 0.0
    """The part of that share which has an end without accounts, if it may exceed the limit."""
    checked: bool = True
    """Whether what is found decides a status."""
    imputed: bool = True
    """Whether a counted excess may be read as links under a threshold, or as noise."""

    @classmethod
    def complete(cls, firms: Firms) -> "Records":
        return cls(firms.sales, firms.purchases, np.full(len(firms), np.nan))

    def may_impute(self, firms: Firms) -> bool:
        """Whether any excess is there to be read as hidden links, or as noise."""
        some = self.counted and (self.excess > 1e-9 * firms.cost).any()
        return bool(self.imputed and len(firms) >= LEAST_FIRMS and some)

    @property
    def has_materials(self) -> bool:
        """Whether the costs of nearly all firms include any purchases that b2b lacks."""
        return bool(self.counted and np.isfinite(self.excess).mean() > 0.9)


@dataclass(frozen=True)
class Links(_Columns):
    """The year's sales of one firm to another."""

    seller: Codes
    buyer: Codes
    value: Floats
    input_share: Floats
    """The seller's share of what the buyer buys from its sector (equation 1)."""
    sector_share: Floats
    """That sector's share of the buyer's intermediate inputs (equation 12)."""

    def order(self, side: Side) -> Codes:
        """The permutation that sorts by one side and then by the other."""
        return order_by(getattr(self, side), self.buyer if side == "seller" else self.seller)


@dataclass(frozen=True)
class Elasticities:
    """Of substitution, in the nests of the utility function and the cost function."""

    sigma: float
    """Between firms' goods in final demand."""
    rho: float
    """Between sectors' goods and imports."""
    eta: float
    """Between labour and intermediate goods."""
    sigma_sector: Floats
    """Between the suppliers of each sector."""
    cournot: bool

    @classmethod
    def from_vector(cls, values: Floats, cournot: bool) -> Self:
        sigma, rho, eta = map(float, values[:COMMON])
        return cls(sigma, rho, eta, values[COMMON:], cournot)

    @property
    def vector(self) -> Floats:
        return np.append([self.sigma, self.rho, self.eta], self.sigma_sector)


def pair_elasticity(
    input_share: Any, sector_share: Any, sigma_sector: Any, rho: Any, eta: Any, cournot: bool
) -> Any:
    """Equation 20, or equation 2 of the online appendix under Cournot."""
    if cournot:
        return 1 / pair_elasticity(
            input_share, sector_share, 1 / sigma_sector, 1 / rho, 1 / eta, cournot=False
        )
    # sigma_sector (1 - s) + rho s (1 - m) + eta s m, with fewer operations on each link.
    return sigma_sector + input_share * (rho - sigma_sector + sector_share * (eta - rho))


def final_elasticity(final_share: Any, sigma: Any, cournot: bool) -> Any:
    """Equation 16, or equation 3 of the online appendix under Cournot."""
    if cournot:
        return 1 / final_elasticity(final_share, 1 / sigma, cournot=False)
    return sigma + final_share * (1 - sigma)


def elasticity_slope(elasticity: Any, share: Any, sigma: Any, cournot: bool) -> Any:
    """How fast the elasticity rises with the seller's log price, as its share in a nest falls."""
    gap = sigma - elasticity
    return (sigma - 1) * (1 - share) * (gap * elasticity / sigma if cournot else gap)


def markup(elasticity: Any) -> Any:
    """Equations 15, 17 and 19."""
    return elasticity / (elasticity - 1)


def price_step(log_markup: Floats, elasticity: Floats, slope: Floats) -> Floats:
    """A Newton step in a seller's own log price toward the markup that its elasticity calls for.

    Without the slope, close substitutes overshoot each other for ever.
    """
    # The log markup called for falls by slope / (e (e - 1)) for each unit of the log price.
    feedback = np.maximum(slope, 0) / (elasticity * (elasticity - 1))
    return (np.log(markup(elasticity)) - log_markup) / (1 + feedback)


def ratio(top: Floats, bottom: Floats, otherwise: float | Floats = 0.0) -> Floats:
    """`top / bottom` where the bottom is positive."""
    return np.divide(top, bottom, out=np.full(len(top), otherwise, dtype=float), where=bottom > 0)
