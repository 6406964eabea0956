"""The input tables. A row needs its table's keys; each job names what else it needs."""

from collections.abc import Collection

from .table import Column, Table

_FIRM = Column("firm_id", "string", "The firm")
_PRODUCT = Column("product", "string", "The product code")
_YEAR = Column("year", "int", "Calendar year")
_MONTH = Column("month", "int", "Month, 1 to 12")
_DATE = Column("date", "date", "The day; the first day, where only a month or quarter is given")


def _input(name: str, comment: str, keys: str, *columns: Column) -> Table:
    return Table(name, comment, columns, tuple(keys.split()), "Kept from the source as it came")


CUSTOMS = _input(
    "customs",
    "Trade records, at any frequency up to yearly",
    "firm_id product country year",
    _FIRM,
    _PRODUCT,
    Column("country", "string", "The partner country"),
    _YEAR,
    Column("value", "double", "Value of the goods"),
    Column("quantity", "double", "Quantity, in the product's unit"),
    _MONTH,
    Column("flow", "string", "export or import; without this column every row is an export"),
    Column("buyer_id", "string", "The foreign buyer"),
    Column("unit", "string", "Unit of quantity"),
    Column("trade_mode", "string", "Customs regime, such as general or processing trade"),
    Column("ownership", "string", "The firm's registration type"),
    Column("currency", "string", "The currency of the invoice"),
)
EXCHANGE_RATES = _input(
    "exchange_rates",
    "Exchange rates and macroeconomic series of each destination, by year, month or day",
    "country year",
    Column("country", "string", "The destination"),
    _YEAR,
    Column("rate", "double", "Exporter's currency per unit of the destination's"),
    Column("cpi", "double", "Consumer price index"),
    Column("real_gdp", "double", "Real GDP"),
    Column("import_share", "double", "Imports over GDP"),
    _MONTH,
    _DATE,
)
PRODUCTS = _input(
    "products",
    "Classifications of products",
    "product",
    _PRODUCT,
    Column("differentiation", "string", "high or low"),
    Column("rauch", "string", "Rauch class: differentiated, reference_priced or exchange"),
    Column("bec", "string", "End use by the Broad Economic Categories"),
    Column("industry", "string", "The industry that makes the product"),
    Column("product_group", "string", "The group within which products compete"),
)
CONCORDANCE = _input(
    "concordance",
    "Revisions of product codes",
    "old_product new_product year",
    Column("old_product", "string", "The code until the year before"),
    Column("new_product", "string", "The code from this year on"),
    Column("year", "int", "First year of the new code"),
)
TARIFFS = _input(
    "tariffs",
    "Tariffs by year, and by industry, country or both",
    "industry year",
    Column("industry", "string", "The industry"),
    _YEAR,
    Column("output_tariff", "double", "Tariff on the industry's output"),
    Column("input_tariff", "double", "Tariff on the industry's inputs"),
    Column("country", "string", "The partner country"),
)
INPUT_OUTPUT = _input(
    "input_output",
    "Input shares between industries",
    "supplying_industry using_industry",
    Column("supplying_industry", "string", "The industry that sells"),
    Column("using_industry", "string", "The industry that buys"),
    Column("share", "double", "The supplier's share of the user's inputs"),
)
FIRM_PRODUCTS = _input(
    "firm_products",
    "Yearly output of each firm's products",
    "firm_id product year",
    _FIRM,
    _PRODUCT,
    _YEAR,
    Column("sector", "string", "The sector whose production function makes the product"),
    Column("industry", "string", "The industry, as in tariffs"),
    Column("revenue", "double", "Sales of the product"),
    Column("quantity", "double", "Quantity sold"),
    Column("unit", "string", "Unit of quantity"),
)
FIRM_ACCOUNTS = _input(
    "firm_accounts",
    "Yearly accounts, one row a firm and year",
    "firm_id year",
    _FIRM,
    _YEAR,
    Column("sector", "string", "The firm's sector"),
    Column("sales", "double", "Turnover"),
    Column("labor_cost", "double", "Wage bill"),
    Column("materials", "double", "Spending on intermediate inputs"),
    Column("capital", "double", "Capital stock"),
    Column("investment", "double", "Investment"),
    Column("employees", "double", "Employment"),
    Column("total_assets", "double", "Total assets"),
    Column("exports", "double", "Sales abroad"),
    Column("imports", "double", "Purchases from abroad"),
    Column("location", "string", "The firm's region"),
)
B2B = _input(
    "b2b",
    "Sales between domestic firms: invoices or their yearly sums",
    "seller_id buyer_id year",
    Column("seller_id", "string", "The seller"),
    Column("buyer_id", "string", "The buyer"),
    _YEAR,
    Column("value", "double", "Value; negative for a credit note"),
)
OWNERSHIP = _input(
    "ownership",
    "Stakes held in firms",
    "firm_id year",
    Column("firm_id", "string", "The firm that is owned"),
    _YEAR,
    Column("share", "double", "The parent's stake, 0 to 1"),
    Column("parent_id", "string", "A domestic parent"),
    Column("foreign_parent_name", "string", "A foreign parent's name"),
)
SALES = _input(
    "sales",
    "Scanner sales",
    "product_group firm_id product period",
    Column("product_group", "string", "The group within which products compete"),
    _FIRM,
    _PRODUCT,
    Column("period", "string", "A year, quarter or month: 2004, 2004Q1 or 2004-01"),
    Column("value", "double", "Sales; negative for a return"),
    Column("quantity", "double", "Quantity sold"),
    Column("buyers", "double", "Number of buyers"),
    Column("brand", "string", "The brand"),
    Column("buyer_id", "string", "The household or other buyer"),
    Column("store_id", "string", "The shop"),
    _DATE,
    Column("module", "string", "A finer category within the product group"),
)

INPUT_TABLES = {
    table.name: table
    for table in (
        CUSTOMS,
        EXCHANGE_RATES,
        PRODUCTS,
        CONCORDANCE,
        TARIFFS,
        INPUT_OUTPUT,
        FIRM_PRODUCTS,
        FIRM_ACCOUNTS,
        B2B,
        OWNERSHIP,
        SALES,
    )
}

ONE_ROW_PER_KEY = ("exchange_rates", "products", "firm_accounts")
"""Tables in which two different rows with one key are a mistake. The others hold transactions."""

AMOUNTS = (
    *("value", "revenue", "sales", "quantity", "labor_cost", "materials", "capital"),
    *("investment", "employees", "total_assets", "exports", "imports", "buyers"),
)
"""The columns that add up over rows, the most telling first."""
SHARES = ("share", "output_tariff", "input_tariff", "import_share")


def keys_of(table: Table, names: Collection[str]) -> list[str]:
    """The columns that every row needs, in a source with these columns."""
    by_country = table.name == TARIFFS.name and "country" in names and "industry" not in names
    return ["country", "year"] if by_country else list(table.keys)


BLANKS = " \t\r\n\0\u00a0\u3000\ufeff\u200b"
"""What is trimmed from both ends of every value."""
NO_BREAK_SPACE = "\u00a0"
LINE_END = "\r\n"
"""What a record of text may still end in, since to cut it off would copy the file."""

# What travels beside a record's columns while it is read. No column of a table has a space.
FILE, RAW, FAULT = "source file", "raw record", "record fault"
UNWANTED, UNDECIDED = "fails where", "where is null"
"""As a `FAULT`: the record is whole, but the source's `where` is false, or neither."""


def position(at: int) -> str:
    """A column's name until the table's own is known."""
    return f"c{at}"


def tidy(text: str) -> str:
    """Text as a table holds it: trimmed, and with no-break spaces as spaces."""
    return text.strip(BLANKS).replace(NO_BREAK_SPACE, " ")
