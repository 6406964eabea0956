"""The declaration of the `production` job: what it reads, and the tables that it writes."""

from ...estimates import estimates_table
from ...job import JobSpec, Reads
from ...table import Column, Table
from .options import (
    DERIVED,
    PRICE_TERM,
    TARIFFS,
    ProductionOptions,
    monomials,
    term_name,
    unlagged,
    variables_in,
)

__all__ = [
    "AGGREGATES",
    "DERIVED",
    "ESTIMATES",
    "FIGURES",
    "MARKUPS",
    "OPTIMA",
    "PRICE_TERM",
    "SPEC",
    "SUMMARY",
    "TARIFFS",
    "ProductionOptions",
    "monomials",
    "term_name",
    "unlagged",
    "variables_in",
]


_SECTOR = Column("sector", "string", "The sector; all if the data name none")
_ELASTICITIES = Column("elasticities", "map<string,double>", "Output elasticity of each input")

ESTIMATES = estimates_table(
    "production", "Production functions by sector, and regressions of prices, costs and markups"
)
MARKUPS = Table(
    "production_markups",
    "Markups and marginal costs by firm, product and year",
    (
        Column("firm_id", "string", "The firm"),
        Column("product", "string", "The product; null for the firm-level methods"),
        Column("year", "int", "Calendar year"),
        _SECTOR,
        Column("n_products", "int", "Products that the firm made that year"),
        Column("revenue", "double", "The value of output, not deflated"),
        Column("price", "double", "Deflated revenue over quantity"),
        Column("input_share", "double", "The product's share of the firm's inputs; 1 for a firm"),
        Column("expenditure_share", "double", "Spending on the flexible input over revenue"),
        Column("elasticity", "double", "Output elasticity of the flexible input"),
        Column("markup", "double", "Price over marginal cost: elasticity over expenditure_share"),
        Column("marginal_cost", "double", "Price over markup"),
        Column("productivity", "double", "The firm's log productivity"),
        Column("input_price", "double", "Log input price w, up to a constant for each sector"),
        _ELASTICITIES,
        Column(
            "intercept_imputed",
            "boolean",
            "Too few single-product firms make the product, so its mean markup is assumed",
        ),
        Column(
            "status",
            "string",
            "ok; the sector's status; or incomplete_firm, no_allocation, several_allocations, "
            "missing_control, nonpositive_elasticity or no_cost_share",
        ),
    ),
    keys=("firm_id", "product", "year"),
)
OPTIMA = Table(
    "production_optima",
    "Every distinct point at which a search for a sector's production function ended",
    (
        _SECTOR,
        Column("rank", "int", "1 for the best"),
        Column("objective", "double", "The GMM criterion, or the sum of squares"),
        Column("starts", "int", "Starting points that led here"),
        _ELASTICITIES,
        Column("verdict", "string", "chosen, rival, worse, not_converged, spurious or implausible"),
    ),
    keys=("sector", "rank"),
)
SUMMARY = Table(
    "production_summary",
    "Output elasticities and markups by sector (the paper's Tables 3, 4 and 6)",
    (
        _SECTOR,
        Column("variable", "string", "markup, returns_to_scale, or the input of an elasticity"),
        Column("n_obs", "bigint", "Rows with a value; for markups, after trimming"),
        Column("mean", "double", "Mean"),
        Column("std_dev", "double", "Standard deviation across rows"),
        Column("median", "double", "Median"),
        Column("status", "string", "ok, or the doubt about a production function behind the rows"),
    ),
    keys=("sector", "variable"),
)
AGGREGATES = Table(
    "production_aggregates",
    "Weighted mean markups by sector and year, after trimming",
    (
        Column("sector", "string", "The sector; all for the whole sample"),
        Column("year", "int", "Calendar year"),
        Column("n_obs", "bigint", "Rows with a markup"),
        Column("revenue", "double", "Their revenue"),
        Column("sales_weighted", "double", "Mean markup weighted by revenue"),
        Column("cost_weighted", "double", "Mean markup weighted by spending on the flexible input"),
        Column("status", "string", "ok, or the doubt about a production function behind the rows"),
    ),
    keys=("sector", "year"),
)
FIGURES = Table(
    "production_figures",
    "Binned data for the paper's Figures 1 to 4",
    (
        Column("figure", "string", "by_quantity, by_sales_share or density"),
        Column("variable", "string", "log_price, log_marginal_cost or log_markup, demeaned"),
        Column("year", "int", "The year of a density"),
        Column(
            "x", "double", "The bin's mean of log quantity or sales share; a density's midpoint"
        ),
        Column("y", "double", "The bin's mean of the variable, or the density"),
        Column("n_obs", "bigint", "Rows in the bin"),
    ),
    keys=("figure", "variable", "year", "x"),
)


def _reads(options: ProductionOptions) -> Reads:
    indexes = options.deflators
    accounts = options.account_columns
    required = {"firm_accounts": [*accounts, *(indexes[n] for n in accounts if n in indexes)]}
    if options.method == "dgkp":
        index = [indexes["revenue"]] if "revenue" in indexes else []
        required["firm_products"] = ["revenue", "quantity", *index]
    return Reads(required, optional=("tariffs", "input_output"))


SPEC = JobSpec(
    name="production",
    summary="Markups and marginal costs from production functions",
    options=ProductionOptions,
    reads=_reads,
    tables=(ESTIMATES, MARKUPS, OPTIMA, SUMMARY, AGGREGATES, FIGURES),
    headline={
        "production_function": (),
        "output_elasticities": (),
        "pass_through": (),
        "tariffs_price": (),
        "tariffs_marginal_cost": (),
        "tariffs_markup": (),
        "pro_competitive": ("output_tariff",),
    },
)
