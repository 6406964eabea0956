"""The sums that determine the coefficients. They add across blocks of rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...shared.blocks import Additive
from ...shared.grouping import Floats, Ints


@dataclass(frozen=True)
class Within:
    """Rows with the fixed effects removed. Arrays have one row a variable, or a clustering."""

    values: Floats
    weights: Floats | None
    clusters: Ints


@dataclass(frozen=True)
class Moments(Additive):
    rows: int
    weight: float
    sums: Floats
    """Weighted sum of each variable, before the fixed effects are removed."""
    squares: Floats
    """Likewise, of its square."""
    cross: Floats
    """Weighted cross-products of the variables, after the fixed effects are removed."""
    absorbed: int
    """Degrees of freedom taken by the fixed effects."""

    @classmethod
    def of(cls, raw: Floats, within: Floats, weights: Floats | None, absorbed: int) -> Self:
        weighted = raw if weights is None else raw * weights
        return cls(
            rows=raw.shape[1],
            weight=float(raw.shape[1] if weights is None else weights.sum()),
            sums=weighted.sum(axis=1),
            squares=np.einsum("kn,kn->k", weighted, raw),
            cross=(within if weights is None else within * weights) @ within.T,
            absorbed=absorbed,
        )

    @property
    def spread(self) -> Floats:
        """Each variable's sum of squares around its mean."""
        return np.maximum(self.squares - self.sums**2 / (self.weight or 1.0), 0.0)
