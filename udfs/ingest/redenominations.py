"""Jumps in exchange rates that are changes of unit, and not of price."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...schemas.currencies import EURO_ENTRIES

EURO_AREA = "EMU"  # the World Bank's code
_JUMP = 5  # a choice: Argentina's peso fell to a third in 2002, and Indonesia's rupiah in 1998
_NEAR = 0.15  # in logs, a choice: how far a rate may move in the year that its unit changes
_YEARS_WITH_BOTH = 3  # the first members' notes lasted until 2002


def in_euros(rates: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Yearly units per dollar, in euros throughout for the euro's members, and what was done.

    The World Bank gives some members' early years in euros already, so each is judged by its jump.
    """
    rates = rates.set_index(["country", "year"]).sort_index()
    known = rates["rate"][rates["rate"] > 0]
    listed = set(known.index.unique("country"))
    euro = known[EURO_AREA] if EURO_AREA in listed else pd.Series(dtype=float)
    converted, filled = [], []
    for country in sorted(listed & EURO_ENTRIES.keys()):
        currency, entry, units = EURO_ENTRIES[country]
        lacking = euro[(euro.index >= entry) & ~euro.index.isin(known[country].index)]
        own = pd.concat([known[country], lacking]).sort_index() if len(lacking) else known[country]
        moves = np.log(own.shift() / own).dropna()
        # A unit that is near the euro's can be told from a real move only in the year of entry.
        last = entry + _YEARS_WITH_BOTH * (abs(np.log(units)) > np.log(_JUMP))
        moves = moves[(moves.index >= entry) & (own.index.to_series().shift()[moves.index] < last)]
        breaks = moves.index[(moves - np.log(units)).abs() < moves.abs()]
        if len(breaks):
            own = own.where(own.index >= breaks[0], own / units)
            converted.append(f"{country} before {breaks[0]} at {units:g} {currency}")
        filled += [country] * bool(len(lacking))
        for year, rate in own.items():
            rates.loc[(country, year), "rate"] = rate
    notes = [f"converted to euros: {', '.join(converted)}"] * bool(converted)
    notes += [f"the euro area's rate fills the gaps of {', '.join(filled)}"] * bool(filled)
    return rates.reset_index(), notes


def jumps(rates: pd.DataFrame) -> Iterator[str]:
    """Each move between a country's consecutive rates that looks like a redenomination."""
    times = [name for name in ("year", "month", "date") if name in rates]
    rates = rates[rates["rate"] > 0].sort_values(["country", *times], ignore_index=True)
    before = rates.groupby("country").shift()
    moves = np.log(rates["rate"] / before["rate"])
    # A fall that prices match is inflation. The rate may be quoted either way.
    prices = 0 * moves
    if "cpi" in rates:
        ratio = rates["cpi"].astype(float) / before["cpi"].astype(float)
        prices = np.log(ratio.where(ratio > 0)).fillna(0)
    is_large = (moves.abs() - prices.abs()) >= np.log(_JUMP)
    entry, units = (
        rates["country"].map({c: each[at] for c, each in EURO_ENTRIES.items()}) for at in (1, 2)
    )
    size = np.log(units.astype(float)).abs()
    is_euro = (before["year"] < entry) & (rates["year"] >= entry)
    is_euro &= (moves.abs() - size).abs() < np.minimum(_NEAR, size / 3)
    for at in rates.index[is_large | is_euro]:
        factor = np.exp(abs(moves[at]))
        shown = f"{factor:,.0f}" if factor > 100 else f"{factor:.2f}"
        shown += " (the euro came in)" * bool(is_euro[at])
        yield f"{rates['country'][at]} in {rates['year'][at]} by a factor of {shown}"
