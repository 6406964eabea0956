"""Suppliers ranked within their buyers: appendix A.1, and online appendices 1.4 and 1.5.3."""

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Floats, Groups
from ..stats.panels import Lag, demean, group_sums
from .economy import ratio

LEAST_SUPPLIERS = 5
"""For a correlation, as in appendix A.1."""
CLASSES = ("bottom", "middle", "top")
"""The lowest quintile, the three in between, and the highest."""


def size_correlations(links: pd.DataFrame) -> pd.DataFrame:
    """How a supplier's input share goes with its total sales, for whole buyers of one year.

    `links` has buyer, buyer_sector, sector, value and seller_sales. The result has buyer_sector,
    sector, spearman and pearson: a row for each buyer, whose sector is null, and one for each
    sector that it buys from.
    """
    found = []
    for keys in (["buyer"], ["buyer", "sector"]):
        groups = Groups(*(links[key].to_numpy() for key in keys))
        group = groups.of_row
        pair = [_rounded(links.value), _rounded(links.seller_sales)]
        rows = links[["buyer_sector", "sector"]].iloc[groups.starts]
        rows = rows.assign(
            spearman=_correlation(group, *(_ranks(group, values) for values in pair)),
            pearson=_correlation(group, *pair),
            sector=rows.sector if "sector" in keys else None,
        )
        found.append(rows[(groups.sizes >= LEAST_SUPPLIERS) & rows.spearman.notna()])
    return pd.concat(found, ignore_index=True)


def transitions(rows: pd.DataFrame, years: int) -> Codes:
    """Counts of moves from one calendar year to the next, with `CLASSES` as origins and targets.

    `rows` has market, sector, member, year and value, for whole markets. Members seen in all
    `years` are ranked within market, sector and year.
    """
    member = rows.groupby(["market", "member"], sort=False).ngroup().to_numpy()
    balanced = np.bincount(member)[member] == years
    rows, member = rows[balanced], member[balanced]
    group = rows.groupby(["market", "sector", "year"], sort=False).ngroup().to_numpy()
    # Mid-ranks put a sole supplier, or one of two, in the middle and not at both ends.
    position, size = 5 * (_ranks(group, _rounded(rows.value)) - 0.5), np.bincount(group)[group]
    now = (position >= size).astype(int) + (position > 4 * size)
    last_year = Lag(member, rows.year.to_numpy())
    return np.bincount((3 * now[last_year.row] + now)[last_year.found], minlength=9).reshape(3, 3)


def relationship_ages(links: pd.DataFrame) -> pd.DataFrame:
    """By seller and year, the mean years since each link was first seen, for whole sellers."""
    first = links.groupby(["seller", "buyer"], sort=False).year.transform("min")
    aged = links.assign(relationship_age=links.year - first)
    return aged.groupby(["seller", "year"], sort=False, as_index=False).relationship_age.mean()


def _rounded(values: pd.Series) -> Floats:
    """Sums that differ only by the order of their terms must tie."""
    return values.to_numpy(np.float32).astype(float)


def _ranks(group: Codes, values: Floats) -> Floats:
    """Mid-ranks of positive numbers in single precision, whose bits are in the same order."""
    ties = Groups(group, values.astype(np.float32).view(np.int32))
    sizes, before = np.bincount(group), np.cumsum(ties.sizes) - ties.sizes
    return (before + (ties.sizes + 1) / 2)[ties.of_row] - (np.cumsum(sizes) - sizes)[group]


def _correlation(group: Codes, x: Floats, y: Floats) -> Floats:
    x, y = demean(np.stack([x, y]), group)
    xx, yy, xy = group_sums(np.stack([x * x, y * y, x * y]), group)
    return ratio(xy, np.sqrt(xx * yy), np.nan)
