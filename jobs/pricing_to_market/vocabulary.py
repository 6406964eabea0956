"""Units of quantity, registration types and the euro's members."""

_COUNT_WORDS = "台座辆艘架套个只头张件支枝根条把块卷副片组份幅双对棵株盘筒盆具册本枚部"
_COUNT_UNITS = (
    *(multiple + word for word in _COUNT_WORDS for multiple in ("", "十", "百", "千", "万")),
    # The World Customs Organization's standard units, then their common names.
    *("u", "2u", "12u", "1000u", "u(jeu/pack)", "item", "items", "numberofitems", "number"),
    *("unit", "units", "piece", "pieces", "pcs", "p/st", "pair", "pairs", "numberofpairs"),
    *("dozen", "dozens", "dozenofitems", "thousandsofitems", "set", "sets", "head"),
)
_MASS_UNITS = (
    *("千克", "公斤", "克", "吨", "克拉", "米", "平方米", "立方米", "升", "毫升", "千升"),
    *("千瓦", "千瓦时"),
    *("kg", "carat", "m", "m2", "m²", "m3", "m³", "l", "1000kwh", "kwh", "g", "t", "carats"),
    *("kilogram", "kilograms", "gram", "grams", "ton", "tons", "tonne", "tonnes"),
    *("metre", "metres", "meter", "meters", "litre", "litres", "liter", "liters"),
    *("squaremetres", "squaremeters", "cubicmetres", "cubicmeters"),
)
UNIT_CLASSES = dict.fromkeys(_COUNT_UNITS, "high") | dict.fromkeys(_MASS_UNITS, "low")
"""By unit, in lower case and without spaces. A count word marks high differentiation."""

_REGISTRATIONS = {
    "state": ("国有", "state", "stateowned", "soe"),
    "foreign_invested": (
        *("外商独资", "中外合资", "中外合作", "外资", "外商投资", "foreign", "foreigninvested"),
        *("fie", "foreignowned", "whollyforeignowned", "jointventure"),
        *("sinoforeignequityjointventure", "sinoforeigncontractualjointventure"),
    ),
    "private": ("私营", "民营", "private"),
    "other": (
        *("集体", "个体工商户", "个体", "其他", "其它"),
        *("collective", "individual", "individualbusiness", "other"),
    ),
}
OWNERSHIP_NOISE = r"[ \t\n\x0B\f\r_-]|企业|enterprises?"
OWNERSHIP_GROUPS = {name: group for group, names in _REGISTRATIONS.items() for name in names}
"""Footnote 25, by registration type in lower case and without `OWNERSHIP_NOISE`."""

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
