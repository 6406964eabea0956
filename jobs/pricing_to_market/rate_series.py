"""Each country's log rate and controls by period, from `exchange_rates` at any frequency."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions
from ...udfs.pricing_to_market.export_cells import RATE, TIME
from ...udfs.pricing_to_market.gross_errors import JUMP, JUMP_DEVIATIONS, MEDIAN_SIZE
from ..shared.frames import number, to_pandas
from .calendar import month
from .currencies import EURO_ENTRY, canonical

IN_LOGS = ("cpi", "real_gdp")
CONVERSION = "_to_exporter_currency"
REGIME = "_regime"
"""How many redenominations there have been; a fraction in a period that has one."""

_KEYS = ["country", "year", "_month", "_day"]
_EURO_JUMP = np.log(1.5)  # where a jump is expected, one as small as the mark's 1.96 is believed
_EURO_CASH = 2002  # some publishers changed over with the notes


def quoted_rates(
    rates: DataFrame, controls: Sequence[str], options: PricingToMarketOptions
) -> pd.DataFrame:
    """One row for each of `_KEYS`, in their order. `_month` is NaN in a year's own row."""
    day = F.col("_day") if "_day" in rates.columns else F.lit("")
    controls = list(dict.fromkeys([*controls, *({"cpi"} & set(rates.columns))]))  # for `_jumps`
    numbers = (number(name).alias(name) for name in ("rate", *controls))
    keys = "country", "year", month(rates).alias("_month"), day.alias("_day")
    rows = to_pandas(rates.select(*keys, *numbers)).dropna(subset=["country", "year"])
    codes = {name: canonical(name) for name in rows["country"].unique()}
    rows = rows.assign(country=rows["country"].map(codes)).drop_duplicates()
    rows = rows.astype({"year": "int64", **dict.fromkeys(["_month", "rate", *controls], float)})
    if len(twice := rows[rows.duplicated(_KEYS)]):
        country, year, number_of_month, date = twice[_KEYS].iloc[0]
        when = f"{year}-{number_of_month:02.0f}" if pd.notna(number_of_month) else year
        raise InputError(
            f"exchange_rates has different rows for {country} in "
            f"{date if pd.notna(date) and date else when}. Keep one row for each country and time, "
            "or add the column month or date to tell them apart."
        )
    _require_frequency(rows[rows["rate"] > 0], options)
    return rows.sort_values(_KEYS, ignore_index=True)


def _require_frequency(rows: pd.DataFrame, options: PricingToMarketOptions) -> None:
    within_year = (rows["_month"] - 1) * options.per_year // 12
    most = within_year.groupby([rows["country"], rows["year"]]).nunique().max()
    by_quarter = options.per_year == 12 and rows["_month"].dropna().mod(3).nunique() == 1
    if options.per_year > 1 and len(rows) and (most < 2 or by_quarter):
        raise InputError(
            f"frequency is {options.frequency}, but exchange_rates has no rates for each "
            f"{options.frequency}. Give them, with the column month or date, or use longer periods."
        )


def rate_series(
    quoted: pd.DataFrame, controls: Mapping[str, str], options: PricingToMarketOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By country and period, the log rate, the controls, `CONVERSION` and `REGIME`, or NaN.

    The second table has the country and period of each redenomination.
    """

    def log_of(name: str) -> pd.Series:
        return np.log(quoted[name].where(quoted[name] > 0))

    # The paper's e is the log of the exporter's currency per unit of the destination's.
    sign = 1 if options.rate_direction == "exporter_per_destination" else -1
    rows = quoted[["country", "year"]].assign(
        **{
            term: log_of(name) if name in IN_LOGS else quoted[name]
            for term, name in controls.items()
        }
    )
    rows[RATE] = sign * log_of("rate")
    fine = quoted["_month"].notna()
    part = (quoted["_month"].fillna(1) - 1) * options.per_year // 12
    rows[TIME] = rows["year"] * options.per_year + part.astype("int64")
    # A year's own rate is used only where there is no finer one, and never for its months.
    has_finer = (
        (fine & rows[RATE].notna()).groupby([rows["country"], rows["year"]]).transform("any")
    )
    rows[RATE] = rows[RATE].where(fine | ~has_finer & (options.per_year == 1))
    jumps = _jumps(rows, log_of("cpi") if "cpi" in quoted else None)
    rows[REGIME] = jumps.groupby(rows["country"]).cumsum().where(rows[RATE].notna())

    # Logs are averaged. A control that is known only by year stands for all of its periods.
    names = [RATE, REGIME, *controls]
    table = rows[fine].groupby(["country", TIME])[names].mean()
    yearly = rows[~fine].groupby(["country", "year"])[names].mean()
    if options.per_year == 1:
        table = table.combine_first(yearly.rename_axis(["country", TIME]))
    else:
        country, time = (table.index.get_level_values(name) for name in ("country", TIME))
        of_year = yearly.reindex(pd.MultiIndex.from_arrays([country, time // options.per_year]))
        table = table.fillna(of_year.set_axis(table.index))

    regimes = table[REGIME].copy()
    if options.home_country:
        table[RATE] -= _of_country(table[RATE], options.home_country, "home_country")
        table[REGIME] += _of_country(regimes, options.home_country, "home_country")
    table[CONVERSION] = 1.0
    if options.value_currency:
        currency = options.value_currency, "value_currency"
        table[CONVERSION] = np.exp(_of_country(table[RATE], *currency))
        table[REGIME] += _of_country(regimes, *currency)
    return table, rows.loc[jumps, ["country", TIME]]


def _jumps(rows: pd.DataFrame, log_cpi: pd.Series | None) -> pd.Series:
    """Whether each rate is too far from the one before to be in the same currency."""
    known = rows[rows[RATE].notna()]
    changes = known[RATE].groupby(known["country"]).diff()
    ordinary = JUMP_DEVIATIONS * changes.abs().dropna().median() / MEDIAN_SIZE
    entry = known["country"].map(EURO_ENTRY)
    changeover = (known["year"] == entry) | (entry <= _EURO_CASH) & (known["year"] == _EURO_CASH)
    limit = np.fmax(np.where(changeover, _EURO_JUMP, JUMP), ordinary)
    found = changes.abs() > limit
    if log_cpi is not None:  # in a hyperinflation the real rate does not jump
        inflation = log_cpi[known.index].groupby(known["country"]).diff()
        found &= ~((changes + inflation).abs() <= limit)
    return found.reindex(rows.index, fill_value=False)


def _of_country(series: pd.Series, country: str, option: str) -> np.ndarray:
    """One country's value, in the period of each row."""
    listed = series.dropna().index.unique("country")
    if canonical(country) not in listed:
        raise InputError(
            f"{option} is {country}, but exchange_rates has no rate for that country. Add its "
            f"rows, or name a country that it lists. {suggest(country, listed)}"
        )
    own = series.loc[canonical(country)]
    return own.reindex(series.index.get_level_values(TIME)).to_numpy()
