"""Matches the countries and periods of customs to exchange rates and controls.

They are few, so this runs on the driver, in pandas.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from ...schemas.errors import ConfigError, InputError, listing
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions, rate_terms
from ...udfs.pricing_to_market.export_cells import RATE, TIME, Markets, Places, Stage
from ...udfs.shared.grouping import Flags, Ints
from ..shared.frames import to_pandas
from .calendar import period_names
from .currencies import EURO_ENTRY, canonical
from .rate_series import CONVERSION, IN_LOGS, REGIME, quoted_rates, rate_series

_MACRO = (*IN_LOGS, "import_share")  # footnote 14
_EUROZONE = "eurozone"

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
            {f"log_{name}" if name in IN_LOGS else name: name for name in names}
            for names in (options.controls, options.controls or macro)
        )
        return cls(price, demand)


@dataclass(frozen=True)
class Destinations:
    """The countries and periods of all records, usable or not, which is far quicker to find."""

    places: Places
    markets: Markets
    records: int
    """The rows of customs."""
    by_place: pd.DataFrame
    """Each place's country, period, canonical `code`, `destination` and `stage`."""
    anchors: Mapping[str, str]
    """The country whose rates stand for each union."""
    redenominations: Sequence[str]
    """Where and when rates or prices jump as in a change of currency."""

    def with_price_jumps(self, jumps: Flags, separate: bool) -> "Destinations":
        """With a new regime from each of these markets on."""
        markets = self.markets
        when = period_names(markets.time[jumps], markets.per_year)
        where = [markets.names[code] for code in markets.destination[jumps]]
        found = pd.Series(where, dtype=object).groupby(np.array(when)).agg(partial(listing, most=3))
        named = [f"the prices in {names} in {period}" for period, names in found.items()]
        # Both counts only rise with time, so their sum changes whenever either does.
        earlier = pd.Series(jumps).groupby(markets.destination).cumsum().to_numpy()
        markets = replace(markets, regime=(markets.regime + earlier) * separate)
        return replace(self, markets=markets, redenominations=[*self.redenominations, *named])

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
        if len(gaps := seen[~has_rate].sort_values(["destination", TIME])):
            when = period_names(gaps[TIME], self.markets.per_year)
            log.warning(
                "%s rows of customs are dropped for want of an exchange rate: %s",
                f"{gaps['count'].sum():,}",
                listing(dict.fromkeys(gaps["destination"] + " " + when)),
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
    """`customs` has the column `TIME`."""
    quoted = quoted_rates(rates, list(controls.demand.values()), options)
    counted = to_pandas(customs.groupBy("country", TIME).count())
    seen = counted.dropna().astype({TIME: "int64"}).drop(columns="count")
    seen["year"] = seen[TIME] // options.per_year

    # The members of a currency union are one destination (footnote 29), with one country's rates.
    unions = _unions(options)
    anchors = _anchors(quoted, unions)
    seen["code"] = seen["country"].map(canonical)
    seen["destination"] = [
        unions[c][0] if c in unions and year >= unions[c][1] else c
        for c, year in zip(seen["code"], seen["year"], strict=True)
    ]
    # In this order, records that are sorted by place are sorted by market too.
    seen = seen.sort_values([TIME, "destination", "country"], ignore_index=True)
    source = seen["destination"].map(lambda name: anchors.get(name, name))
    series, jumps = rate_series(quoted, controls.demand, options)

    def lagged(lag: int) -> pd.DataFrame:
        wanted = pd.MultiIndex.from_arrays([source, seen[TIME] - lag])
        return series.reindex(wanted).set_axis(seen.index)

    found, terms = lagged(0), rate_terms(options.lags)
    for lag, term in enumerate(terms[1:], start=1):
        # The sum of the regimes is steady only while all lags lie on one side of a jump.
        earlier = lagged(lag)
        found[term], found[REGIME] = earlier[RATE], found[REGIME] + earlier[REGIME].fillna(0)

    excluded = list(map(canonical, options.exclude_countries))
    included = ~seen["code"].isin(excluded) & ~seen["destination"].isin(excluded)
    has_rate = included & found[[RATE, CONVERSION]].notna().all(axis=1)
    has_lags = has_rate & found[terms].notna().all(axis=1)
    complete = has_lags & found.notna().all(axis=1)
    seen["stage"] = Stage.POSITIVE.value + included.astype(int) + has_rate + has_lags + complete

    market = np.full(len(seen), -1)
    names = [*terms, *controls.demand]
    markets, market[complete] = _markets(seen[complete], found[complete], names, options.per_year)
    country, countries = pd.factorize(seen["country"])
    time, year, stage = (seen[name].to_numpy(np.int64) for name in (TIME, "year", "stage"))
    places = Places(list(countries), country, time, year, stage, market)

    bases = map(canonical, filter(None, (options.home_country, options.value_currency)))
    jumps = jumps[jumps["country"].isin([*source[complete], *bases])]
    jumps = jumps[jumps[TIME].between(seen[TIME].min() - options.lags, seen[TIME].max())]
    when = period_names(jumps[TIME], options.per_year)
    named = [f"the rate of {c} in {t}" for c, t in zip(jumps["country"], when, strict=True)]
    records = int(counted["count"].sum())
    return Destinations(places, markets, records, seen, anchors, list(dict.fromkeys(named)))


def _unions(options: PricingToMarketOptions) -> dict[str, tuple[str, int]]:
    """Each merged country's union, and the year from which it is merged."""
    euro = {
        "separate": {},
        "by_entry_year": EURO_ENTRY,
        "fixed_17": {country: 1999 for country, year in EURO_ENTRY.items() if year <= 2011},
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
    listed = set(rates["country"][rates["rate"] > 0])
    found: dict[str, str] = {}
    for member, (union, _) in unions.items():
        for candidate in (canonical(union), member):
            if candidate in listed:
                found.setdefault(union, candidate)
    return found


def _markets(
    seen: pd.DataFrame, found: pd.DataFrame, names: list[str], per_year: int
) -> tuple[Markets, Ints]:
    """The distinct destinations and periods of these places, and which of them each place is."""
    destination, countries = pd.factorize(seen["destination"], sort=True)
    time = seen[TIME].to_numpy(np.int64)
    key = time * len(countries) + destination
    _, first, market = np.unique(key, return_index=True, return_inverse=True)
    markets = Markets(
        list(countries),
        destination[first],
        time[first],
        found[CONVERSION].to_numpy(float)[first],
        names,
        np.ascontiguousarray(found[names].to_numpy(float)[first].T),
        np.unique(found[REGIME].to_numpy(float)[first], return_inverse=True)[1],
        per_year,
    )
    return markets, market
