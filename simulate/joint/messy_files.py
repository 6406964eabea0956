"""The economy's tables as the offices that hold them would send them, with a config to read them.

Nothing is lost but digits: once read, the files give the tidy tables again.
"""

import gzip
import io
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import pycountry

Files = dict[str, bytes]
Source = dict[str, Any]
"""An entry under `inputs:` in a config."""

_ACCOUNTS = {
    "firm_id": "Numéro d'entreprise",
    "year": "Exercice",
    "sector": "Secteur",
    "sales": "Chiffre d'affaires",
    "labor_cost": "Rémunérations",
    "materials": "Achats",
    "capital": "Immobilisations",
}


def as_offices_keep_them(tables: Mapping[str, pd.DataFrame]) -> tuple[Files, dict[str, Source]]:
    """Each file's content by its name, and each table's source."""
    writers = {
        "firm_accounts": _accounts,
        "b2b": _vat_listings,
        "customs": _customs,
        "exchange_rates": _rates,
        "firm_products": _survey,
        "sales": _scanner,
    }
    files: Files = {}
    sources = {}
    for name, rows in tables.items():
        own, sources[name] = writers.get(name, partial(_as_it_is, f"{name}.csv"))(rows)
        files |= own
    return files, sources


def _csv(rows: pd.DataFrame, encoding: str = "utf-8", **how: Any) -> bytes:
    return rows.to_csv(index=False, lineterminator="\r\n", **how).encode(encoding)


def _as_it_is(file: str, rows: pd.DataFrame) -> tuple[Files, Source]:
    return {file: _csv(rows)}, {"path": file}


def _accounts(rows: pd.DataFrame) -> tuple[Files, Source]:
    """From a French spreadsheet: a title, decimal commas, dotted VAT numbers and a total."""
    dotted = rows["firm_id"].str.replace(r"(....)(...)(...)", r"BE \1.\2.\3", regex=True)
    total = rows[["sales", "labor_cost", "materials", "capital"]].sum().to_frame().T
    rows = rows.astype({"year": str}).assign(firm_id=dotted)
    rows = pd.concat([rows, total.assign(firm_id="Total général")])
    table = _csv(rows.round(6).rename(columns=_ACCOUNTS), "cp1252", sep=";", decimal=",")
    title = "Comptes annuels, en euros (données simulées)\r\n\r\n".encode("cp1252")
    return {"comptes annuels.csv": title + table}, {
        "path": "comptes annuels.csv",
        "columns": _ACCOUNTS,
    }


def _vat_listings(rows: pd.DataFrame) -> tuple[Files, Source]:
    """A file a year, whose headers change. Ids have lost their zero, and some lines are void."""
    ids = {side: rows[side].str[1:] for side in ("seller_id", "buyer_id")}
    rows = rows.assign(**ids, value=rows["value"].round(2), status="final")
    # Every fiftieth sale was first declared too high, and put right by a credit note or anew.
    wrong = rows[::50]
    credited = wrong.assign(value="(" + wrong["value"].map("{:.2f}".format) + ")")
    rows = pd.concat([rows, wrong, credited, rows[25::50].assign(status="void")])
    headers = [
        {"seller_id": "VAT seller", "buyer_id": "VAT buyer", "value": "Amount"},
        {"seller_id": "supplier_vat", "buyer_id": "customer_vat", "value": "net_amount"},
    ]
    late = rows["year"].median()
    files = {
        f"vat_{year}.csv": _csv(own.drop(columns="year").rename(columns=headers[int(year > late)]))
        for year, own in rows.groupby("year")
    }
    source = {
        "path": "vat_*.csv",
        "columns": {ours: [each[ours] for each in headers] for ours in headers[0]},
        "derive": {"year": "regexp_extract(file_name, '([0-9]{4})', 1)"},
        "where": "status <> 'void'",
    }
    return files, source


def _customs(rows: pd.DataFrame) -> tuple[Files, Source]:
    """Compressed, with countries in three letters, and codes that have lost their leading zero."""
    letters = {each.alpha_2: each.alpha_3 for each in pycountry.countries}
    rows = rows.assign(
        product=rows["product"].str.lstrip("0"),
        country=rows["country"].map(letters),
        year=100 * rows["year"] + rows["month"],
    ).round({"value": 2, "quantity": 3})
    names = {"firm_id": "DECLARANT", "product": "HS6", "country": "PARTNER", "date": "PERIOD"}
    table = _csv(rows.drop(columns="month").rename(columns={**names, "year": "PERIOD"}), sep="|")
    source = {"path": "exports.txt.gz", "columns": names, "product_codes": "hs"}
    return {"exports.txt.gz": gzip.compress(table, 1, mtime=0)}, source


def _rates(rows: pd.DataFrame) -> tuple[Files, Source]:
    """A workbook with countries by name and a column a year, of which the last is provisional."""
    wide = rows.pivot(index="country", columns="year", values="rate").rename(columns=str)
    wide = wide.rename(index={each.alpha_2: each.name for each in pycountry.countries})
    wide = wide.rename(columns={wide.columns[-1]: f"{wide.columns[-1]} (p)"})
    book = io.BytesIO()
    wide.to_excel(book, sheet_name="Euros per unit", index_label="Country", engine="xlsxwriter")
    return {"rates.xlsx": book.getvalue()}, {"path": "rates.xlsx", "wide": "rate"}


def _survey(rows: pd.DataFrame) -> tuple[Files, Source]:
    """From Stata."""
    names, file = {"firm_id": "vat", "revenue": "val", "quantity": "qty"}, io.BytesIO()
    rows.astype({"year": int}).rename(columns=names).to_stata(file, write_index=False)
    return {"survey.dta": file.getvalue()}, {"path": "survey.dta", "columns": names}


def _scanner(rows: pd.DataFrame) -> tuple[Files, Source]:
    """With a price in place of the value, in UTF-16 with tabs, as a spreadsheet saves text."""
    names = {
        "product_group": "Category",
        "firm_id": "Maker",
        "product": "Item",
        "period": "Quarter",
    }
    rows = rows.assign(price=rows["value"] / rows["quantity"]).drop(columns="value")
    table = _csv(rows.round({"price": 5, "quantity": 3}).rename(columns=names), "utf-16", sep="\t")
    source = {"path": "scanner.txt", "columns": names, "derive": {"value": "price * quantity"}}
    return {"scanner.txt": table}, source
