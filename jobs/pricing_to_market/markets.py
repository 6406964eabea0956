"""Matches the countries and years of customs to markets, and says which have no rate."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from ...schemas.errors import InputError, listing
from ...schemas.jobs.pricing_to_market.options import PricingToMarketOptions
from ...udfs.pricing_to_market.markets import RATE, Markets, Places
from ..shared.frames import number, to_pandas
from ..shared.sample_flow import SampleFlow, Size
from .rates import Controls, anchors, canonical, series, unions

_FIXES = {
    "destination is not excluded": "Take some countries out of exclude_countries.",
    "destination has a rate in the year": (
        "Give exchange_rates a positive rate for the countries and years of customs."
    ),
    "destination has every control in the year": (
        "Fill the controls' columns of exchange_rates, or take them out of controls."
    ),
}

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class Census:
    """The countries and years of all records, usable or not, which is far quicker to take."""

    rows: int
    seen: pd.DataFrame
    """One row for each of `places`."""
    places: Places
    markets: Markets
    controls: Controls
    stands_for: Mapping[str, str]

    @classmethod
    def take(
        cls, customs: DataFrame, rates: DataFrame, options: PricingToMarketOptions
    ) -> "Census":
        controls = Controls.of(options, rates.columns)
        numbers = (number(name).alias(name) for name in ("rate", *controls.demand.values()))
        quoted = to_pandas(rates.select("country", "year", *numbers))
        counted = to_pandas(customs.groupBy("country", "year").count())
        seen = counted.dropna().astype({"year": "int64"}).drop(columns="count")

        seen["code"] = seen["country"].map(canonical)
        merged, stands_for = unions(options), anchors(quoted, options)
        seen["destination"] = [
            merged[c][0] if c in merged and year >= merged[c][1] else c
            for c, year in zip(seen["code"], seen["year"], strict=True)
        ]
        seen = seen.sort_values(["year", "destination", "country"], ignore_index=True)
        source = seen["destination"].map(lambda name: stands_for.get(name, name))
        found = series(quoted, controls, options).reindex(
            pd.MultiIndex.from_arrays([source, seen["year"]])
        )
        found.index = seen.index

        excluded = list(map(canonical, options.exclude_countries))
        included = ~seen["code"].isin(excluded) & ~seen["destination"].isin(excluded)
        has_rate = included & found[[RATE, "to_exporter_currency"]].notna().all(axis=1)
        usable = has_rate & found.notna().all(axis=1)
        seen["passed"] = included.astype(int) + has_rate + usable

        market = np.full(len(seen), -1)
        markets, market[usable] = _markets(seen[usable], found[usable], [RATE, *controls.demand])
        country, countries = pd.factorize(seen["country"])
        year, passed = (seen[name].to_numpy(np.int64) for name in ("year", "passed"))
        places = Places(list(countries), country, year, passed, market)
        return cls(int(counted["count"].sum()), seen, places, markets, controls, stands_for)

    def account(
        self,
        exports: np.ndarray,
        counted: Sequence[Size],
        options: PricingToMarketOptions,
        flow: SampleFlow,
    ) -> None:
        """Reports on the destinations, given the usable records of each place."""
        seen = self.seen.assign(count=exports)[exports > 0]
        excluded = set(map(canonical, options.exclude_countries))
        if absent := sorted(excluded - {*seen["code"], *seen["destination"]}):
            log.warning(
                "exclude_countries names %s, to which customs has no exports", listing(absent)
            )
        _check_coverage(seen[seen["passed"] > 0], options)
        flow.record_each("customs", _FIXES, counted)
        flow.require_rows("customs", _FIXES)
        used = set(seen["destination"][seen["passed"] == len(_FIXES)])
        for union, anchor in self.stands_for.items():
            if union in used and anchor != canonical(union):
                log.info("%s has no rows in exchange_rates, so it takes %s's", union, anchor)


def _check_coverage(seen: pd.DataFrame, options: PricingToMarketOptions) -> None:
    has_rate = seen["passed"] > 1
    covered = has_rate.groupby(seen["destination"]).any()
    if options.missing_rates == "error" and not covered.all():
        rows = seen.groupby("destination")["count"].sum()[~covered].sort_values(ascending=False)
        named = listing((f"{name} ({count:,} rows)" for name, count in rows.items()), most=20)
        raise InputError(
            f"exchange_rates has no rate for {named} in any year in which customs has exports "
            "there. Add their rates under the same country codes, list them in exclude_countries, "
            "or set missing_rates: drop."
        )
    if len(gaps := seen[~has_rate].sort_values(["destination", "year"])):
        log.warning(
            "%s rows of customs are dropped for want of an exchange rate: %s",
            f"{gaps['count'].sum():,}",
            listing(dict.fromkeys(gaps["destination"] + " " + gaps["year"].astype(str))),
        )


def _markets(
    seen: pd.DataFrame, found: pd.DataFrame, names: list[str]
) -> tuple[Markets, np.ndarray]:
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
