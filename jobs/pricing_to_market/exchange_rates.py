"""Matches the countries and years of customs to exchange rates and controls.

They are few, so this runs on the driver, in pandas.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from ...schemas.countries import country_code, country_number
from ...schemas.errors import ConfigError, InputError, listing, suggest
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions
from ...udfs.pricing_to_market.export_cells import RATE, Markets, Places, Stage
from ...udfs.shared.grouping import Ints
from ..shared.frames import number, to_pandas

_IN_LOGS = ("cpi", "real_gdp")
_MACRO = (*_IN_LOGS, "import_share")  # footnote 14

_EUROZONE = "eurozone"
# Germany comes first, so that its rate stands for the eurozone's where that is not listed.
_EURO_ENTRY = {
    **dict.fromkeys(("DE", "FR", "IT", "ES", "NL", "BE", "AT", "FI", "IE", "PT", "LU"), 1999),
    "GR": 2001,
    "SI": 2007,
    "CY": 2008,
    "MT": 2008,
    "SK": 2009,
    "EE": 2011,
    "LV": 2014,
    "LT": 2015,
    "HR": 2023,
    "BG": 2026,
}

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class Controls:
    """Columns of `exchange_rates`, by the name of their term."""

    price: dict[str, str]
    demand: dict[str, str]

    @classmethod
    def of(cls, options: PricingToMarketOptions, available: list[str]) -> "Controls":
        macro = [name for name in _MACRO if options.macro_demand_controls and name in available]
        price, demand = (
            {f"log_{name}" if name in _IN_LOGS else name: name for name in names}
            for names in (options.controls, options.controls or macro)
        )
        return cls(price, demand)


@dataclass(frozen=True)
class Destinations:
    """The countries and years of all records, usable or not, since that is far quicker to find."""

    places: Places
    markets: Markets
    records: int
    """The rows of customs."""
    by_place: pd.DataFrame
    """Each place's country, year, canonical `code`, `destination` and `stage`."""
    anchors: Mapping[str, str]
    """The country whose rates stand for each union."""

    def check_coverage(self, exports: Ints, excluded: Sequence[str], may_drop: bool) -> None:
        """Says which destinations lack a rate, given the positive exports to each place."""
        seen = self.by_place.assign(count=exports)[exports > 0]
        if absent := sorted({*map(canonical, excluded)} - {*seen["code"], *seen["destination"]}):
            log.warning(
                "exclude_countries names %s, to which customs has no exports", listing(absent)
            )
        seen = seen[seen["stage"] >= Stage.NOT_EXCLUDED]
        has_rate = seen["stage"] >= Stage.HAS_RATE
        covered = has_rate.groupby(seen["destination"]).any()
        # No rate in any year is usually a mismatch of country codes, and not a gap in the data.
        if not may_drop and not covered.all():
            rows = seen.groupby("destination")["count"].sum()[~covered].sort_values(ascending=False)
            named = listing((f"{name} ({count:,} rows)" for name, count in rows.items()), most=20)
            raise InputError(
                f"exchange_rates has no rate for {named} in any year in which customs has exports "
                "there. Add their rates under the same country codes, list them in "
                "exclude_countries, or set missing_rates: drop."
            )
        if len(gaps := seen[~has_rate].sort_values(["destination", "year"])):
            log.warning(
                "%s rows of customs are dropped for want of an exchange rate: %s",
                f"{gaps['count'].sum():,}",
                listing(dict.fromkeys(gaps["destination"] + " " + gaps["year"].astype(str))),
            )

    def log_anchors(self, exports: Ints) -> None:
        """Says which of the unions in the panel take a member's rates."""
        in_panel = (exports > 0) & (self.places.stage == Stage.HAS_CONTROLS)
        used = set(self.by_place["destination"][in_panel])
        for union, anchor in self.anchors.items():
            if union in used and anchor != canonical(union):
                log.info("%s has no rows in exchange_rates, so it takes %s's", union, anchor)


def match_rates(
    customs: DataFrame, rates: DataFrame, controls: Controls, options: PricingToMarketOptions
) -> Destinations:
    numbers = (number(name).alias(name) for name in ("rate", *controls.demand.values()))
    quoted = to_pandas(rates.select("country", "year", *numbers))
    counted = to_pandas(customs.groupBy("country", "year").count())
    seen = counted.dropna().astype({"year": "int64"}).drop(columns="count")

    # The members of a currency union are one destination (footnote 29), with one country's rates.
    unions = _unions(options)
    anchors = _anchors(quoted, unions)
    seen["code"] = seen["country"].map(canonical)
    seen["destination"] = [
        unions[c][0] if c in unions and year >= unions[c][1] else c
        for c, year in zip(seen["code"], seen["year"], strict=True)
    ]
    # In this order, records that are sorted by place are sorted by market too.
    seen = seen.sort_values(["year", "destination", "country"], ignore_index=True)
    source = seen["destination"].map(lambda name: anchors.get(name, name))
    wanted = pd.MultiIndex.from_arrays([source, seen["year"]])
    found = _series(quoted, controls, options).reindex(wanted).set_axis(seen.index)

    excluded = list(map(canonical, options.exclude_countries))
    included = ~seen["code"].isin(excluded) & ~seen["destination"].isin(excluded)
    has_rate = included & found[[RATE, "to_exporter_currency"]].notna().all(axis=1)
    complete = has_rate & found.notna().all(axis=1)
    seen["stage"] = Stage.POSITIVE.value + included.astype(int) + has_rate + complete

    market = np.full(len(seen), -1)
    markets, market[complete] = _markets(seen[complete], found[complete], [RATE, *controls.demand])
    country, countries = pd.factorize(seen["country"])
    year, stage = (seen[name].to_numpy(np.int64) for name in ("year", "stage"))
    places = Places(list(countries), country, year, stage, market)
    return Destinations(places, markets, int(counted["count"].sum()), seen, anchors)


def canonical(country: str) -> str:
    """ISO 2, except for a number: ingest leaves those only where they are a publisher's own."""
    return country if country_number(country) else country_code(country)


def _unions(options: PricingToMarketOptions) -> dict[str, tuple[str, int]]:
    """Each merged country's union, and the year from which it is merged."""
    euro = {
        "separate": {},
        "by_entry_year": _EURO_ENTRY,
        "fixed_17": {country: 1999 for country, year in _EURO_ENTRY.items() if year <= 2011},
    }[options.eurozone]
    merged = {country: (_EUROZONE, year) for country, year in euro.items()}
    for union, members in options.currency_unions.items():
        for member in map(canonical, members):
            if merged.setdefault(member, (union, 0))[0] != union:
                raise ConfigError(
                    f"{member} is in both {merged[member][0]} and {union}. Keep it in one union."
                )
    return merged


def _anchors(rates: pd.DataFrame, unions: Mapping[str, tuple[str, int]]) -> dict[str, str]:
    """The country whose rows stand for each union: the union itself, or its first member."""
    listed = set(rates["country"][rates["rate"] > 0].map(canonical))
    found: dict[str, str] = {}
    for member, (union, _) in unions.items():
        for candidate in (canonical(union), member):
            if candidate in listed:
                found.setdefault(union, candidate)
    return found


def _series(
    rates: pd.DataFrame, controls: Controls, options: PricingToMarketOptions
) -> pd.DataFrame:
    """By country and year: the log rate, the controls and `to_exporter_currency`, or NaN."""
    rates = rates.dropna(subset=["country", "year"])
    rates = rates.assign(country=rates["country"].map(canonical)).drop_duplicates()
    rates = rates.astype({"year": "int64"}).set_index(["country", "year"]).astype("float64")
    if rates.index.has_duplicates:
        country, year = rates.index[rates.index.duplicated()][0]
        raise InputError(
            f"exchange_rates has different rows for {country} in {year}. Keep one row for each "
            "country and year, averaging monthly rates first."
        )

    def log_of(name: str) -> pd.Series:
        return np.log(rates[name].where(rates[name] > 0))

    # The paper's e is the log of the exporter's currency per unit of the destination's.
    log_rate = log_of("rate") * (1 if options.rate_direction == "exporter_per_destination" else -1)
    if options.home_country:
        log_rate -= _rate_of(log_rate, options.home_country, "home_country")
    table = pd.DataFrame({RATE: log_rate, "to_exporter_currency": 1.0})
    if options.value_currency:
        table["to_exporter_currency"] = np.exp(
            _rate_of(log_rate, options.value_currency, "value_currency")
        )
    for term, name in controls.demand.items():
        table[term] = log_of(name) if name in _IN_LOGS else rates[name]
    return table


def _rate_of(log_rate: pd.Series, country: str, option: str) -> np.ndarray:
    """One country's log rate, in the year of each row."""
    listed = log_rate.dropna().index.unique("country")
    if canonical(country) not in listed:
        raise InputError(
            f"{option} is {country}, but exchange_rates has no rate for that country. Add its "
            f"rows, or name a country that it lists. {suggest(country, listed)}"
        )
    own = log_rate.loc[canonical(country)]
    return own.reindex(log_rate.index.get_level_values("year")).to_numpy()


def _markets(seen: pd.DataFrame, found: pd.DataFrame, names: list[str]) -> tuple[Markets, Ints]:
    """The distinct destinations and years of these places, and which of them each place is."""
    destination, countries = pd.factorize(seen["destination"], sort=True)
    year = seen["year"].to_numpy(np.int64)
    key = year * len(countries) + destination
    _, first, market = np.unique(key, return_index=True, return_inverse=True)
    markets = Markets(
        list(countries),
        destination[first],
        year[first],
        found["to_exporter_currency"].to_numpy(float)[first],
        names,
        np.ascontiguousarray(found[names].to_numpy(float)[first].T),
    )
    return markets, market
