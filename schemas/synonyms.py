"""What files often call our columns.

Drafts go by these names. A run does so only to tell apart the measures of a wide file.
"""

import re

from .source import name_key

# The likeliest first, and a code before its description.
_SYNONYMS = {
    "firm_id": "firmid firm companyid gvkey bvdidnumber bvdid company enterprise exporterid "
    "exporter plantid plant nit siren vat vatnumber manufacturerid manufacturer subsidiary "
    "企业代号 id",
    "product": "productid productcode hs10 hs8 cn8 nc8 hs6 hscode hs commoditycode cmdcode "
    "commodity prodcom upc ean barcode sku stockcode itemcode item",
    "country": "destination dest destinationcountry partneriso partner partnercountry countrycode "
    "iso iso2 iso3 market countryname pais",
    "year": "yr fiscalyear fyear refyear annee année jahr jaar anio año 年份 wave",
    "month": "mon mois monat maand mes 月份",
    "date": "invoicedate shipmentdate transactiondate datadate closingdate yearmonth yyyymm ym "
    "fecha datum observationdate timeperiod time 开票日期",
    "value": "amount exportvalue tradevalue primaryvalue salesvalue fob fobvalue val expenditure "
    "revenue sales 金额",
    "quantity": "qty quant units volume netweight",
    "flow": "tradeflow direction",
    "unit": "uom quantityunit",
    "rate": "exchangerate fx fxrate xr xrate er ner",
    "real_gdp": "rgdp",
    "seller_id": "seller supplier supplierid vati vatseller sellervat 销方单位代号",
    "buyer_id": "buyer customer customerid client vatj vatbuyer buyervat householdid household "
    "panelistid 购方单位代号",
    "parent_id": "parent owner ownerid",
    "sector": "nace nacerev2corecode nacerev2 isic naics sic industry",
    "sales": "turnover operatingrevenue revenue sale revt netsales",
    "revenue": "sales salesvalue",
    "labor_cost": "labourcost labourcosts laborcosts wagebill wages payroll costsofemployees "
    "staffcosts xlr",
    "materials": "intermediates intermediateinputs materialcost materialcosts cogs "
    "costsofgoodssold",
    "capital": "capitalstock tangiblefixedassets fixedassets ppegt ppent",
    "investment": "capx capex",
    "total_assets": "at assets",
    "employees": "employment numberofemployees emp workers fte",
    "product_group": "group category productcategory module",
    "old_product": "old oldcode obsolete from",
    "new_product": "new newcode to",
    "output_tariff": "tariff",
    "supplying_industry": "supplier supplying inputindustry",
    "using_industry": "user using outputindustry",
    "share": "stake",
}
SYNONYMS = {ours: theirs.split() for ours, theirs in _SYNONYMS.items()}

_UNIT = re.compile(r"(?i)\(.*?\)|\[.*?\]|[\s_](?:(?:th|m|mil|k)\s*)?(?:eur|usd|gbp|lcu)\b")


def is_called(theirs: str, name: str) -> bool:
    """Whether a file's column has this name, apart from a unit such as `th EUR` or `(US$)`."""
    return name_key(name) in (name_key(theirs), name_key(_UNIT.sub("", theirs)))
