"""Each link's shares of its buyer's purchases (equations 1 and 12)."""

import numpy as np
import pyarrow as pa

from ..shared.grouping import Floats, Groups, encode, is_given

SHARES = ("of_industry", "of_sector", "of_all", "input_share", "sector_share")
"""The buyer's purchases from the seller's industry, from its sector and in all; then the shares."""


def with_shares(links: pa.Table) -> pa.Table:
    """For whole buyers. `links` has buyer_id, year, sector, industry, value and imports."""
    keys = [encode(links[name])[0] for name in ("buyer_id", "year", "sector", "industry")]
    value, has_industry = links["value"].to_numpy(), is_given(links["industry"].combine_chunks())

    def total(depth: int) -> Floats:
        groups = Groups(*keys[:depth])
        return groups.sum(value)[groups.of_row]

    of_sector, of_all = total(3), total(2) + links["imports"].to_numpy()
    of_industry = pa.array(
        total(4) if has_industry.any() else np.zeros(len(value)), mask=~has_industry
    )
    columns = (of_industry, of_sector, of_all, value / of_sector, of_sector / of_all)
    return pa.table(
        {name: links[name] for name in links.column_names} | dict(zip(SHARES, columns, strict=True))
    )
