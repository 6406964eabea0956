"""The declaration of the `production` job: what it reads, and the tables that it writes."""

from ...estimates import estimates_table
from ...job import JobSpec, Reads
from ...table import Column, Table
from .options import ProductionOptions
from .terms import (
    DERIVED,
    POLICIES,
    PRICE_TERM,
    TARIFFS,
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
    "POLICIES",
    "PRICE_TERM",
    "REPLICATIONS",
    "SECTORS",
    "SPEC",
    "STAND_IN_COLUMNS",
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
_MEANS = (
    Column("sales_weighted", "double", "Mean markup weighted by revenue"),
    Column("cost_weighted", "double", "Mean markup weighted by spending on the flexible input"),
)

STAND_IN_COLUMNS = (
    Column("stand_in_markup", "double", "For a large firm's gross error: what the aggregates use"),
    Column("stand_in_revenue", "double", "The revenue that goes with stand_in_markup"),
)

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
        Column(
            "input_price", "double", "Log price of the inputs, up to a constant for each sector"
        ),
        _ELASTICITIES,
        Column(
            "intercept_imputed",
            "boolean",
            "Under five single-product firms make the product, so its mean markup is assumed",
        ),
        Column(
            "status",
            "string",
            "ok; the sector's status; or incomplete_firm, no_allocation, several_allocations, "
            "missing_control, nonpositive_elasticity, no_cost_share, no_markups, gross_error or "
            "inconsistent_inputs",
        ),
        Column(
            "output",
            "string",
            "quantity; or revenue, which makes changes in the markup informative and its level "
            "much less so",
        ),
        Column("markdown", "double", "Labour's elasticity over its share, over that of materials"),
        *STAND_IN_COLUMNS,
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
    "Means, medians and spreads of output elasticities and markups, by sector",
    (
        _SECTOR,
        Column("variable", "string", "markup, markdown, returns_to_scale or an elasticity's input"),
        Column("n_obs", "bigint", "Rows with a value; for markups, after any trim"),
        Column("mean", "double", "Mean"),
        Column("std_dev", "double", "Standard deviation across rows"),
        Column("median", "double", "Median"),
        Column("status", "string", "ok, or the doubt about a production function behind the rows"),
    ),
    keys=("sector", "variable"),
)
AGGREGATES = Table(
    "production_aggregates",
    "Weighted mean markups by sector and year, after the screen and any trim",
    (
        Column("sector", "string", "The sector; all for the whole sample"),
        Column("year", "int", "Calendar year"),
        Column("n_obs", "bigint", "Rows with a markup or a stand-in"),
        Column("revenue", "double", "Their revenue"),
        *_MEANS,
        Column("status", "string", "ok, or the doubt about a production function behind the rows"),
        *(
            Column(f"{mean.name}_{end}", "double", f"The {end} end of {mean.name}'s 95% band")
            for mean in _MEANS
            for end in ("low", "high")
        ),
        Column(
            "bias_margin",
            "double",
            "The part of a band's half-width in logs that allows for the bias of ols; null, like "
            "the band, if the data cannot bound that",
        ),
    ),
    keys=("sector", "year"),
)
REPLICATIONS = Table(
    "production_replications",
    "The aggregates in each replication of the bootstrap, for bands around their changes",
    (
        *AGGREGATES.columns[:2],
        Column("replication", "int", "From 0; one number is one draw of firms in every year"),
        *_MEANS,
    ),
    keys=("sector", "year", "replication"),
)
SECTORS = Table(
    "production_sectors",
    "Each sector's share of output, and its firms and products, in the average year",
    (
        AGGREGATES.column("sector"),
        Column("output_share", "double", "The sector's share of revenue"),
        Column("firms", "double", "Firms; one that is in two sectors counts in both"),
        Column("single_product_firms", "double", "Those that make one product; dgkp only"),
        Column("products", "double", "Products that are made; dgkp only"),
    ),
    keys=("sector",),
)
FIGURES = Table(
    "production_figures",
    "Binned prices, costs and markups by quantity and by share of the firm's sales, their "
    "densities in the first and last year, and elasticities from quantities and from revenue",
    (
        Column("figure", "string", "by_quantity, by_sales_share, density or standard_approach"),
        Column(
            "variable", "string", "Demeaned log_price, log_marginal_cost or log_markup; or an input"
        ),
        Column("year", "int", "The year of a density"),
        Column(
            "x",
            "double",
            "The bin's mean of log quantity or sales share; a density's midpoint; a sector's mean "
            "elasticity",
        ),
        Column("y", "double", "The bin's mean; the density; the elasticity from firms' revenue"),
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
    tables=(ESTIMATES, MARKUPS, OPTIMA, SUMMARY, AGGREGATES, FIGURES, REPLICATIONS, SECTORS),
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
