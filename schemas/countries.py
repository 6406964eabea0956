"""Countries as ISO 3166 two-letter codes, however a file writes them."""

import gettext
import re
import unicodedata
from functools import cache, lru_cache

import pycountry

_LANGUAGES = ("zh_CN", "es", "fr", "de", "nl", "pt", "it")

# Everyday names, and the World Bank's and Eurostat's, that ISO 3166 does not list.
_OTHER_NAMES = {
    "AE": "UAE",
    "BA": "Bosnia Herzegovina|Bosnia",
    "BN": "Brunei",
    "BS": "Bahamas, The",
    "CD": "Congo, Dem. Rep.|Democratic Republic of the Congo|DR Congo|Dem. Rep. of the Congo",
    "CG": "Congo, Rep.",
    "CI": "Ivory Coast",
    "CN": "China, People's Republic of|Mainland China",
    "CV": "Cape Verde",
    "CZ": "Czech Rep.",
    "DO": "Dominican Rep.",
    "EG": "Egypt, Arab Rep.",
    "FM": "Micronesia, Fed. Sts.|Micronesia",
    "GB": "UK|Great Britain|Britain",
    "GM": "Gambia, The",
    "GR": "EL",
    "HK": "Hong Kong SAR, China|Hong Kong, China|China, Hong Kong SAR|中国香港",
    "IE": "Eire|Republic of Ireland",
    "IR": "Iran, Islamic Rep.",
    "KN": "St. Kitts and Nevis",
    "KP": "Korea, Dem. People's Rep.|Dem. People's Rep. of Korea",
    "KR": "Korea, Rep.|Republic of Korea|Rep. of Korea|Korea|韩国|Corea del Sur",
    "LA": "Lao PDR|Lao People's Dem. Rep.",
    "LC": "St. Lucia",
    "MD": "Rep. of Moldova",
    "MK": "Macedonia|Macedonia, FYR",
    "MM": "Burma",
    "MO": "Macao SAR, China|Macau|China, Macao SAR|中国澳门",
    "NL": "The Netherlands|Holland",
    "PS": "West Bank and Gaza|Palestine",
    "RU": "Russia|俄罗斯联邦|Rusia",
    "SZ": "Swaziland",
    "TR": "Turkey",
    "TW": "Taiwan, China|Chinese Taipei|台湾省|中国台湾",
    "TZ": "United Rep. of Tanzania",
    "US": "U.S.|U.S.A.",
    "VC": "St. Vincent and the Grenadines",
    "VE": "Venezuela, RB",
    "YE": "Yemen, Rep.",
    "ZA": "RSA",
}
# The UN's trade statistics number these with their territories. ISO does not use the numbers.
_TRADE_NUMBERS = {"251": "FR", "381": "IT", "579": "NO", "699": "IN", "757": "CH", "842": "US"}


@lru_cache(maxsize=2**12)
def country_code(text: str) -> str:
    """The ISO 2 code for an ISO code, number or name. Anything else is returned as it is."""
    bare = unicodedata.normalize("NFKC", text).strip().rstrip(".")
    if number := country_number(bare):
        return _codes().get(number, text)
    if bare.isascii() and bare.upper() in _codes():
        return _codes()[bare.upper()]
    name = _plain(bare)
    if name in _english_names():
        return _english_names()[name]
    is_a_code = len(bare) <= 3 and bare.isascii()
    return text if is_a_code else _translated_names().get(name, text)


def is_country(text: str) -> bool:
    """Whether `country_code` knows it."""
    return country_code(text) in _codes()


def country_number(text: str) -> str | None:
    """The three digits of a numeric code such as 56, 056 or 56.0."""
    found = re.fullmatch(r"([0-9]{1,3})(?:\.0+)?", text)
    return found[1].zfill(3) if found else None


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("&", "and"))
    return " ".join("".join(c for c in letters if c.isalnum() or c in " -_").split())


@cache
def _codes() -> dict[str, str]:
    return _TRADE_NUMBERS | {
        code: country.alpha_2
        for country in pycountry.countries
        for code in (country.alpha_2, country.alpha_3, country.numeric)
    }


def _iso_names() -> list[tuple[str, str]]:
    return [
        (fields[kind], fields["alpha_2"])
        for fields in map(dict, pycountry.countries)
        for kind in ("name", "official_name", "common_name")
        if kind in fields
    ]


@cache
def _english_names() -> dict[str, str]:
    others = [(name, code) for code, names in _OTHER_NAMES.items() for name in names.split("|")]
    return {_plain(name): code for name, code in (*_iso_names(), *others)}


@cache
def _translated_names() -> dict[str, str]:
    meanings: dict[str, set[str]] = {}
    for language in _LANGUAGES:
        words = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True)
        for name, code in _iso_names():
            meanings.setdefault(_plain(words.gettext(name)), set()).add(code)
    return {name: codes.pop() for name, codes in meanings.items() if len(codes) == 1}
