"""Publishers' column names and codes.

They are taken from other people's code for these files, not from the files themselves.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from .currencies import quote_of
from .source import Flow, name_key


@dataclass(frozen=True)
class Layout:
    table: str
    columns: Mapping[str, tuple[str, ...]]
    """Our name to the publisher's, the preferred one first."""
    signature: tuple[str, ...]
    """The columns by which a file is known to have this layout."""
    flow_codes: Mapping[str, Flow] = field(default_factory=dict)
    decimal: str | None = None
    """The decimal mark, unless the file's numbers show the other."""
    date_format: str | None = None
    own_country_numbers: bool = False
    country_codes: Mapping[str, str] = field(default_factory=dict)
    wholes: Mapping[str, str] = field(default_factory=dict)
    """Columns that break a row down, each with the code of the row that holds the whole."""


LAYOUTS = {
    "china": Layout(
        "customs",
        {
            "date": ("日期",),
            "flow": ("进口或出口",),
            "product": ("税号编码", "HS编码", "商品代码"),
            "firm_id": ("企业编码",),
            "ownership": ("企业性质",),
            "country": ("起运国或目的国",),
            "trade_mode": ("贸易方式",),
            "value": ("金额",),
            "quantity": ("数量",),
            "unit": ("数量单位",),
        },
        signature=("firm_id", "product", "country"),
        flow_codes={"0": "export", "1": "import"},
        decimal=".",
        own_country_numbers=True,
    ),
    "colombia": Layout(
        "customs",
        {
            "date": ("FECH",),
            "firm_id": ("NIT",),
            "country": ("COD_PAI4",),
            "product": ("POSAR",),
            "value": ("FOBDOL",),
            "quantity": ("CANTI", "PNK"),
        },
        signature=("date", "firm_id", "product"),
        decimal=",",
        date_format="YYMM",
        own_country_numbers=True,
    ),
    "chile": Layout(
        "customs",
        {
            "date": ("FECHAACEPT",),
            "firm_id": ("NRO_EXPORTADOR",),
            "country": ("PAISDESTINO",),
            "product": ("CODIGOARANCEL",),
            "value": ("FOBUS",),
            "quantity": ("CANTIDADMERCANCIA",),
        },
        signature=("firm_id", "product", "country"),
        decimal=",",
        date_format="DDMMYYYY",
        own_country_numbers=True,
    ),
    # Comext has no firms: the reporting country stands in for one.
    "comext": Layout(
        "customs",
        {
            "date": ("PERIOD",),
            "firm_id": ("DECLARANT_ISO", "DECLARANT", "REPORTER"),
            "country": ("PARTNER_ISO", "PARTNER"),
            "product": ("PRODUCT_NC",),
            "flow": ("FLOW",),
            "value": ("VALUE_EUR", "VALUE_IN_EUROS"),
            "quantity": ("QUANTITY_KG", "QUANTITY_IN_KG"),
        },
        signature=("country", "product", "value"),
        flow_codes={"1": "import", "2": "export"},
        decimal=".",
        own_country_numbers=True,
    ),
    # The names of today's downloads come first, then those of before 2023.
    "comtrade": Layout(
        "customs",
        {
            "date": ("period", "refYear"),
            "firm_id": ("reporterCode", "reporterISO", "reporterDesc", "Reporter"),
            "country": ("partnerCode", "partnerISO", "partnerDesc", "Partner"),
            "product": ("cmdCode", "Commodity Code"),
            "flow": ("flowCode", "flowDesc", "Trade Flow", "Trade Flow Code"),
            "value": ("primaryValue", "Trade Value (US$)"),
            "quantity": ("qty", "netWgt", "Netweight (kg)"),
            "unit": ("qtyUnitAbbr", "Qty Unit"),
        },
        signature=("firm_id", "country", "product", "value"),
        flow_codes={"1": "import", "2": "export"},
        decimal=".",
        country_codes={"490": "TW", "S19": "TW", "Other Asia, nes": "TW", "58": "BE"},
        wholes={"partner2Code": "0", "motCode": "0", "mosCode": "0", "customsCode": "C00"},
    ),
    "world_bank": Layout(
        "exchange_rates",
        {"country": ("Country Code", "Country Name"), "series": ("Indicator Code", "Series Code")},
        signature=("country", "series"),
        decimal=".",
    ),
    # A column for each currency or, from the ECB's data portal, a row for each.
    "ecb": Layout(
        "exchange_rates",
        {"date": ("TIME_PERIOD", "Date"), "series": ("KEY",), "rate": ("OBS_VALUE",)},
        signature=("date", "series", "rate"),
        decimal=".",
    ),
    "fred": Layout(
        "exchange_rates", {"date": ("observation_date", "DATE")}, signature=("date",), decimal="."
    ),
}

QUOTED = {"ecb": "EUR", "fred": "USD"}
"""The layouts that quote currencies, not countries, each with the one that it quotes against."""
RATE_LAYOUTS = ("world_bank", *QUOTED)

COMTRADE_PARTS = {
    "export": "dx rx xip xop xif 3 re-export re-exports domestic-export",
    "import": "fm rm mip mop mif 4 re-import re-imports foreign-import",
}
"""The flows that Comtrade's exports and imports include, such as re-exports."""

WORLD_BANK_SERIES = {
    "rate": "PA.NUS.FCRF",
    "cpi": "FP.CPI.TOTL",
    "real_gdp": "NY.GDP.MKTP.KD",
    "import_share": "NE.IMP.GNFS.ZS",
}


def recognise_layout(header: Collection[str]) -> str | None:
    """The name of the layout that a header has, if any."""
    keys = set(map(name_key, header))
    for name, layout in LAYOUTS.items():
        has = {ours for ours, names in layout.columns.items() if keys & set(map(name_key, names))}
        if name in QUOTED and "date" in has:
            series = sum(quote_of(theirs, name) is not None for theirs in header)
            # One of FRED's names is proof. Three letters are so only with nothing else around.
            others = keys - {"", *map(name_key, layout.columns["date"])}
            if series and (name == "fred" or series >= 0.9 * len(others)):
                return name
        if name != "fred" and has >= set(layout.signature):
            return name
    return None
