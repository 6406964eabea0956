"""Whose currency an invoice is in: the producer's, the buyer's (local) or neither's (vehicle)."""

import logging
from collections.abc import Collection
from functools import cache

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.countries import country_code, country_number
from ...schemas.errors import InputError, listing
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions
from ...schemas.table import Column as Declared
from ...schemas.table import Table, Type
from ..shared.frames import from_rows, number, text, to_pandas

# Germany comes first, so that its rate stands for the eurozone's where that is not listed.
EURO_ENTRY = {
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
# An ISO 4217 code starts with its country's. These are the users of others, each from a year on.
_SHARED = {
    "EUR": {**EURO_ENTRY, "AD": 1999, "MC": 1999, "SM": 1999, "VA": 1999, "ME": 2002, "XK": 2002}
    | {"eurozone": 1999, "EA": 1999, "EMU": 1999},
    "USD": {"EC": 2000, "SV": 2001, "TL": 2000, "PA": 0, "PR": 0},
    "XOF": dict.fromkeys(("BJ", "BF", "CI", "GW", "ML", "NE", "SN", "TG"), 0),
    "XAF": dict.fromkeys(("CM", "CF", "TD", "CG", "GQ", "GA"), 0),
    "XCD": dict.fromkeys(("AG", "AI", "DM", "GD", "MS", "KN", "LC", "VC"), 0),
    "XPF": dict.fromkeys(("PF", "NC", "WF"), 0),
    "CHF": {"LI": 0},
    "RMB": {"CN": 0},
}
_VEHICLES = ("USD", "EUR")  # the commonest, in order
_CLASSES = ("PRODUCER", "LOCAL", "VEHICLE")

log = logging.getLogger("markuplake")


def lookup_table(**types: Type) -> Table:
    """Declares a small table that is only joined to others."""
    return Table("", "", tuple(Declared(name, kind, "") for name, kind in types.items()))


@cache
def canonical(country: str) -> str:
    """ISO 2, except for a number: ingest leaves those only where they are a publisher's own."""
    return country if country_number(country) else country_code(country)


def uses(country: str, currency: str, year: int) -> bool:
    """Whether this is a currency of the country with this canonical code."""
    by_code = len(currency) == 3 and currency[:2] == country
    shared = year >= _SHARED.get(currency, {}).get(country, np.inf)
    return by_code or shared or currency == country.upper()


def with_invoicing(
    customs: DataFrame,
    rates: DataFrame,
    products: DataFrame | None,
    options: PricingToMarketOptions,
) -> DataFrame:
    """With the column `invoicing`, if a split needs it and the data do not have their own."""
    given = [*customs.columns, *(products.columns if products is not None else ())]
    if "invoicing" not in options.dimensions or "invoicing" in given:
        return customs
    if "currency" not in given:
        raise InputError(
            "splits names invoicing, but customs has no column 'currency'. Add the currency of "
            "each invoice, as an ISO code such as USD."
        )
    customs = customs.withColumn("_currency", _code(customs))
    invoices = to_pandas(customs.select("country", "year", "_currency").distinct().dropna())
    stated = _code(rates) if "currency" in rates.columns else F.lit(None).cast("string")
    quoted = rates.groupBy("country", "year", stated.alias("_currency")).agg(
        F.max(F.abs(number("rate") - 1)).alias("from_one")
    )
    listed = to_pandas(quoted).dropna(subset=["country", "year", "from_one"])
    listed["country"] = listed["country"].map(canonical)
    named = listed.dropna().groupby(["country", "year"])["_currency"].agg(set).to_dict()

    def is_of(country: str, currency: str, year: int) -> bool:
        return currency in named.get((country, year), ()) or uses(country, currency, year)

    home = [options.home_currency.strip().upper()] if options.home_currency else []
    home_country = canonical(options.home_country or "")
    if unknown := set(invoices["_currency"]) - set(_CLASSES):
        if home and home[0] not in unknown:
            log.warning("No invoice is in home_currency, %s, but in %s", home[0], listing(unknown))
        if not home and not home_country:
            moves = listed.groupby(["country", "year"])["from_one"].max()
            owners = {c: {x for x, year in moves.index if is_of(x, c, year)} for c in unknown}
            steady = moves.groupby("country").max().loc[lambda most: most < 1e-9].index
            home = [_home_currency(owners, steady)]

    # The producer of an import is the partner. Where both sides have the currency, it is home's.
    ours, theirs = ("producer", "local")[:: 1 if options.flow == "export" else -1]

    def kind(country: str, year: int, currency: str) -> str:
        if currency in _CLASSES:
            return currency.lower()
        if currency in home if home else is_of(home_country, currency, year):
            return ours
        return theirs if is_of(codes[country], currency, year) else "vehicle"

    codes = {name: canonical(name) for name in invoices["country"].unique()}
    invoices["invoicing"] = [kind(*row) for row in invoices.itertuples(index=False)]
    table = lookup_table(country="string", year="int", _currency="string", invoicing="string")
    classes = from_rows(customs.sparkSession, table, invoices.to_dict("records"))
    return customs.join(F.broadcast(classes), ["country", "year", "_currency"], "left")


def _code(frame: DataFrame) -> Column:
    code = F.upper(F.trim(text(frame, "currency")))
    return F.when(code != "", code)


def _home_currency(owners: dict[str, set[str]], steady: Collection[str]) -> str:
    """From the countries of `exchange_rates` that use each currency, and those whose rate is 1."""
    found = [currency for currency, users in owners.items() if users & set(steady)]
    found = found or [currency for currency, users in owners.items() if not users]
    for vehicle in _VEHICLES:
        if len(found) > 1 and vehicle in found:
            found.remove(vehicle)
    if len(found) != 1:
        raise InputError(
            "The split invoicing needs the reporting country's currency, and the data do not "
            f"show which it is. Set home_currency. The invoices are in {listing(sorted(owners))}."
        )
    log.warning(
        "The reporting country's currency is taken to be %s, since no rate of exchange_rates "
        "moves against it. Set home_currency to confirm or correct that.",
        found[0],
    )
    return found[0]
