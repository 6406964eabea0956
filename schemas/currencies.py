"""Which currency a country had when, and the series under which publishers quote currencies."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

EURO, DOLLAR = "EUR", "USD"

EURO_ENTRIES = {
    "AT": ("ATS", 1999, 13.7603),
    "BE": ("BEF", 1999, 40.3399),
    "DE": ("DEM", 1999, 1.95583),
    "ES": ("ESP", 1999, 166.386),
    "FI": ("FIM", 1999, 5.94573),
    "FR": ("FRF", 1999, 6.55957),
    "IE": ("IEP", 1999, 0.787564),
    "IT": ("ITL", 1999, 1936.27),
    "LU": ("LUF", 1999, 40.3399),
    "NL": ("NLG", 1999, 2.20371),
    "PT": ("PTE", 1999, 200.482),
    "AD": ("ESP", 1999, 166.386),
    "MC": ("FRF", 1999, 6.55957),
    "SM": ("ITL", 1999, 1936.27),
    "GR": ("GRD", 2001, 340.75),
    "SI": ("SIT", 2007, 239.64),
    "CY": ("CYP", 2008, 0.585274),
    "MT": ("MTL", 2008, 0.4293),
    "SK": ("SKK", 2009, 30.126),
    "EE": ("EEK", 2011, 15.6466),
    "LV": ("LVL", 2014, 0.702804),
    "LT": ("LTL", 2015, 3.4528),
    "HR": ("HRK", 2023, 7.5345),
    "BG": ("BGN", 2026, 1.95583),
}
"""Each country's former currency, its first year with the euro, and the fixed units to a euro."""

# The same for every change of currency within the ECB's and FRED's series, with the new currency.
_CHANGES = {
    **{country: (*entry, EURO) for country, entry in EURO_ENTRIES.items()},
    "TR": ("TRL", 2005, 1e6, "TRY"),
    "RO": ("ROL", 2005, 1e4, "RON"),
}
# Countries that use another's currency, and since when.
_BORROWED = {"EC": (DOLLAR, 2000), "SV": (DOLLAR, 2001), "PA": (DOLLAR, 0), "LI": ("CHF", 0)}
_NEVER = 9999

# The Federal Reserve's two letters in its series of the release H.10. They are not ISO's.
_FRED_CODES = (
    "AL:AUD AU:ATS BE:BEF BZ:BRL CA:CAD CH:CNY DN:DKK EU:EUR FN:FIM FR:FRF GE:DEM GR:GRD "
    "HK:HKD IN:INR IR:IEP IT:ITL JP:JPY KO:KRW MA:MYR MX:MXN NE:NLG NO:NOK NZ:NZD PO:PTE "
    "SD:SEK SF:ZAR SI:SGD SL:LKR SP:ESP SZ:CHF TA:TWD TH:THB UK:GBP VZ:VES"
)
_FRED = dict(pair.split(":") for pair in _FRED_CODES.split())
_FREQUENCIES = {"D": "daily", "": "monthly", "A": "yearly"}


@dataclass(frozen=True)
class Quote:
    """What a series holds: units of `currency` to one of the publisher's own, or the inverse."""

    currency: str
    is_inverse: bool = False
    frequency: str | None = None


@dataclass(frozen=True)
class Use:
    """The years in which a currency gives a country's rate."""

    country: str
    currency: str
    first_year: int = 0
    last_year: int = _NEVER
    units: float = 1
    """Of this currency to one of the country's present currency, so that its rate never jumps."""


def quote_of(series: str, layout: str) -> Quote | None:
    """From a column's name: FRED's DEXJPUS, or the ECB's USD or EXR.D.USD.EUR.SP00.A."""
    name = series.strip().upper()
    if layout == "fred":
        found = re.fullmatch(r"([DA]?)EX(?:US(\w\w)|(\w\w)US)(?:_\d{8})?", name)
        currency = _FRED.get(found[2] or found[3]) if found else None
        return (
            Quote(currency, bool(found[2]), _FREQUENCIES[found[1]]) if found and currency else None
        )
    if found := re.search(r"EXR\.(\w)\.([A-Z]{3})\.EUR\.SP00\.", name):
        return Quote(found[2], frequency=found[1])
    return Quote(name) if is_currency(name) and name != EURO else None


def is_currency(code: str) -> bool:
    """Whether it is in ISO 4217, or was so within these series."""
    import pycountry

    former = (change[0] for change in _CHANGES.values())
    return len(code) == 3 and (code in former or bool(pycountry.currencies.get(alpha_3=code)))


def uses(quoted: Collection[str]) -> Iterator[Use]:
    """The countries that these currencies give a rate, each by one currency in a year."""
    for country, (old, year, units, new) in _CHANGES.items():
        if old in quoted:
            yield Use(country, old, last_year=year - 1 if new in quoted else _NEVER, units=units)
        if new in quoted:
            yield Use(country, new, year)
    for currency in quoted:
        # A national currency's code starts with its country's. Those with an X are no country's.
        if currency[:2] not in _CHANGES and currency != EURO and currency[0] != "X":
            yield Use(currency[:2], currency)
    for country, (currency, year) in _BORROWED.items():
        if currency in quoted and not any(each.startswith(country) for each in quoted):
            yield Use(country, currency, year)
