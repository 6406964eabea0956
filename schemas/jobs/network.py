"""The declaration of the `network` job: its options, what it reads and the tables it writes."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ..estimates import estimates_table
from ..job import JobSpec, Reads
from ..options import Code, JobOptions, Section
from ..table import Column, Table

Elasticity = Annotated[float, Field(gt=1)]
Scenario = Literal["uniform_all", "uniform_b2b"]


class SuppliedElasticities(Section):
    """Elasticities to hold fixed. Those left out are estimated."""

    sigma: Elasticity | None = Field(
        default=None, description="Between firms' goods in final demand."
    )
    rho: Elasticity | None = Field(default=None, description="Between sectors' goods and imports.")
    eta: Elasticity | None = Field(
        default=None, description="Between labour and intermediate goods."
    )
    sigma_sector: Elasticity | dict[Code, Elasticity] | None = Field(
        default=None,
        description="Between suppliers of one sector: one value for all, or values by sector.",
    )


class NetworkOptions(JobOptions):
    """Firm-to-firm markups and the welfare cost of price discrimination."""

    paper: ClassVar[dict[str, Any]] = {
        "min_capital": 100.0,
        "bootstrap": 25,
        "residual_over": "cost",
        "unrecorded_purchases": "ignore",
    }

    year: int | None = Field(
        default=None, description="The year of the model. By default, the latest in both inputs."
    )
    competition: Literal["bertrand", "cournot"] = Field(
        default="bertrand", description="Whether suppliers set prices or quantities."
    )
    elasticities: SuppliedElasticities = Field(
        default=SuppliedElasticities(),
        description="Elasticities to hold fixed; the rest are estimated.",
    )
    bounds: tuple[Elasticity, Elasticity] = Field(
        default=(1.01, 50.0), description="The lowest and highest value of an estimated elasticity."
    )
    residual_over: Literal["model", "cost", "sales"] = Field(
        default="model",
        description="What scales a firm's cost residual. `model`, the model's cost, withstands "
        "noise and gross errors. `sales` withstands noise alone, and the paper's `cost` neither.",
    )
    bootstrap: int = Field(
        default=100,
        ge=0,
        description="Resamples of firms within sectors for standard errors; 0 for no intervals, "
        "on welfare either.",
    )
    capital_cost: Literal["none", "labor_share", "user_cost"] = Field(
        default="none",
        description="Count capital with labour: by dividing the wage bill by `labor_share`, or as "
        "capital times `depreciation` plus `interest_rate`.",
    )
    labor_share: float = Field(
        default=0.55,
        gt=0,
        le=1,
        description="Labour's share of value added. The default is Belgium's.",
    )
    depreciation: float = Field(
        default=0.08, ge=0, le=1, description="Yearly depreciation of capital."
    )
    interest_rate: (
        Annotated[float, Field(gt=-1, lt=1)]
        | dict[int, Annotated[float, Field(gt=-1, lt=1)]]
        | None
    ) = Field(
        default=None, description="The long-term rate as a fraction: one value, or values by year."
    )
    counterfactuals: tuple[Scenario, ...] = Field(
        default=("uniform_all", "uniform_b2b"),
        description="The bans to solve: one price to all buyers, or one price to all firms.",
    )
    cost_residual: Literal["proportional", "fixed", "purged"] = Field(
        default="proportional",
        description="In counterfactuals, the gap between observed and model cost moves with cost, "
        "keeps its amount, or is removed first.",
    )
    max_iterations: int = Field(
        default=1000, ge=1, description="The limit for each counterfactual."
    )
    solver: Literal["auto", "one_process", "partitioned"] = Field(
        default="auto",
        description="`auto` uses one process if a task has the memory, up to 6 million links, "
        "and otherwise partitions, at one Spark job an iteration. One process needs 0.3 GB, 170 "
        "bytes a link (twice that if links are imputed) and 3.5 KB a firm.",
    )
    all_years: bool = Field(
        default=False,
        description="Apply the elasticities to every year's shares, not only to `year`'s.",
    )
    control_share: float = Field(
        default=0.5,
        gt=0,
        le=100,
        description="The stake that joins two ids, through any chain; 50 if stakes are "
        "percentages. Smaller stakes are not added up. Ids that are one firm in the year before "
        "and the year after are one in between. Such stakes must fit in one task's memory.",
    )
    name_similarity: float = Field(
        default=0.9,
        ge=0.7,
        le=1,
        description="How alike two foreign parents' names must be to match, without case, "
        "accents, punctuation and legal form. Numbers and words of up to three letters must be "
        "identical, and placeholders such as `unknown` match nothing.",
    )
    nace: bool = Field(
        default=False,
        description="Read `sector` as NACE Rev. 2 codes, and group them into A*38 sectors.",
    )
    exclude_sectors: tuple[Code, ...] | None = Field(
        default=None,
        description="Sectors outside the sample. By default none; with `nace`, the financial and "
        "public A*38 sectors that the paper leaves out.",
    )
    min_employees: float | None = Field(
        default=1.0, description="Firm-years with fewer employees are outside the sample."
    )
    min_capital: float | None = Field(
        default=None,
        description="Firms whose capital exceeds this in no year are outside the sample.",
    )
    trade_from: Literal["auto", "accounts", "customs"] = Field(
        default="auto",
        description="The source of exports and imports. `auto` takes each from the accounts if "
        "they have the column, and otherwise from customs.",
    )
    evidence: Literal["none", "main", "all"] = Field(
        default="main",
        description="`main` regresses markups on input shares and market shares (with an "
        "instrument, further controls and split samples), and gives the check of fit, "
        "correlations, persistence and import prices; `all` adds other measures of input shares.",
    )
    controls: tuple[str, ...] = Field(
        default=(),
        description="Further numeric columns of the accounts, as controls in the evidence.",
    )
    unrecorded_purchases: Literal["impute", "labor", "ignore"] = Field(
        default="impute",
        description="What the accounts' `materials` exceed recorded purchases and imports by. "
        "`impute` reads it as links under a reporting threshold, as far as one shows, takes out "
        "noise, and counts the rest as labour. `labor` counts all as labour; `ignore` none.",
    )
    gross_error_sd: Annotated[float, Field(ge=2)] | None = Field(
        default=4.0,
        description="With `residual_over: model`, a firm whose cost is this many robust standard "
        "deviations from the model's is taken for mistyped; null keeps every firm.",
    )
    check_inputs: bool = Field(
        default=True,
        description="Give the status `inconsistent_inputs` or `censored` where the inputs show it. "
        "The signs include links under 1% or over 100% of sales, half of their value without "
        "accounts, links and exports above sales in over 5% of firms, purchases above `materials` "
        "in large buyers, costs that a tax explains, an R² under 0.5, and over 10% gross errors.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bounds[0] >= self.bounds[1]:
            raise ValueError("bounds must give the lowest elasticity and then a higher one")
        if self.bootstrap == 1:
            raise ValueError("bootstrap: 1 gives no spread; use 0 for none, or at least 2")
        if len(set(self.counterfactuals)) < len(self.counterfactuals):
            raise ValueError("counterfactuals names a scenario twice; list each once")
        if self.capital_cost == "user_cost" and self.interest_rate is None:
            raise ValueError("capital_cost: user_cost needs interest_rate, such as 0.03")
        used_by = {
            "labor_share": "labor_share",
            "depreciation": "user_cost",
            "interest_rate": "user_cost",
        }
        for option, method in used_by.items():
            changed = getattr(self, option) != type(self).model_fields[option].default
            if changed and self.capital_cost != method:
                raise ValueError(
                    f"{option} has no use with capital_cost: {self.capital_cost}; "
                    f"set capital_cost: {method}, or remove {option}"
                )
        if self.gross_error_sd not in (None, 4) and self.residual_over != "model":
            raise ValueError(
                f"gross_error_sd has no use with residual_over: {self.residual_over}; "
                "set residual_over: model, or remove gross_error_sd"
            )
        if self.controls and self.evidence == "none":
            raise ValueError("controls have no use with evidence: none; remove one of the two")
        return self


def reads(options: NetworkOptions) -> Reads:
    accounts = ["sector", "sales", "labor_cost", *options.controls]
    if options.capital_cost == "user_cost":
        accounts.append("capital")
    required = {"b2b": ["value"], "firm_accounts": accounts}
    if options.trade_from == "customs":
        required["customs"] = ["value"]
    optional = ["ownership", "customs", "products"]
    if options.evidence != "none":
        optional.append("production_markups")
    return Reads(required, [name for name in optional if name not in required])


def _numbers(**comments: str) -> tuple[Column, ...]:
    return tuple(Column(name, "double", comment) for name, comment in comments.items())


def _changes(**comments: str) -> tuple[Column, ...]:
    return _numbers(**{name: f"{comment}, new over old" for name, comment in comments.items()})


_YEAR = Column("year", "int", "Calendar year")
_FIRM = Column("firm_id", "string", "The firm, named by its head VAT id")
_SELLER = Column("seller_id", "string", "The selling firm")
_BUYER = Column("buyer_id", "string", "The buying firm")
_SCENARIO = Column("scenario", "string", "uniform_all or uniform_b2b")
_CAVEATS = "inconsistent_inputs or censored; at_bound or few_firms if an elasticity behind it is"
_MARKUP_STATUS = f"ok; {_CAVEATS}; not_identified or not_converged, with no markup"
_CHANGE_STATUS = Column("status", "string", f"ok; {_CAVEATS}")

ESTIMATES = estimates_table(
    "network", "Elasticities, changes in welfare, and the evidence on markups and input shares"
)
MARKUPS = Table(
    "network_markups",
    "The markup that each seller charges each buyer",
    (
        _SELLER,
        _BUYER,
        _YEAR,
        *_numbers(
            markup="Price over marginal cost, at the shares that any imputed links leave",
            value="The year's sales, net of credit notes",
            input_share="The seller's share of the buyer's purchases from its sector",
            sector_share="That sector's share of the buyer's purchases and imports",
        ),
        Column("status", "string", _MARKUP_STATUS),
    ),
    keys=("seller_id", "buyer_id", "year"),
)
FIRMS = Table(
    "network_firms",
    "Each firm in the sample, every year: flows and shares, and markups where the model applies",
    (
        _FIRM,
        _YEAR,
        Column("sector", "string", "The sector within which the firm competes"),
        Column("industry", "string", "Its finer industry, where there is one"),
        Column("suppliers", "bigint", "Number of suppliers in the sample"),
        Column("buyers", "bigint", "Number of buyers in the sample"),
        *_numbers(
            sales="Network sales, final sales and exports; net of sales inside the firm",
            network_sales="Sales to firms in the sample",
            final_sales="All other domestic sales",
            exports="Sales abroad",
            cost="Labour, purchases and imports",
            labor="Wage bill, unrecorded purchases and those from outside the sample, and any cost "
            "of capital",
            purchases="Purchases from firms in the sample",
            imports="Purchases from abroad",
            accounting_markup="Sales over cost",
            market_share="Share of the sector's sales",
            industry_market_share="Share of the industry's sales",
            final_demand_share="Share of all final sales",
            input_share="Share of its buyers' purchases from its sector",
            input_share_industry="The same, of their purchases from its industry",
            input_share_all_inputs="The same, of all their purchases and imports",
            input_share_with_imports="The same, of their purchases and imports of its sector",
            input_share_mean="Simple mean of its input shares over buyers",
            input_share_median="Median of its input shares over buyers",
            input_share_second_degree="Weighted mean of its buyers' own input_share",
            rival_sales="What its buyers buy from other firms of its sector",
            upstreamness="Mean number of stages to final use; in the model's year only",
            markup="The model's average markup: sales over the cost that its markups imply",
            network_markup="The same, on sales to other firms",
            final_markup="Markup on final sales",
            export_markup="Markup on exports",
            cost_residual="Observed less model cost, over observed cost",
        ),
        Column(
            "status",
            "string",
            f"{_MARKUP_STATUS}; gross_error if its accounts are taken for mistyped; other_year if "
            "the model was not applied",
        ),
        *_numbers(
            unrecorded_purchases="What materials exceed recorded purchases and imports by; null "
            "without materials",
            imputed_purchases="The part of those that the model takes for links under a reporting "
            "threshold, and not for labour; null if it imputes none in the year",
            imputed_sales="The part of final_sales that it takes for such links",
        ),
    ),
    keys=("firm_id", "year"),
)
COUNTERFACTUALS = Table(
    "network_counterfactuals",
    "The aggregate effects of banning price discrimination; nominal ones are in foreign prices",
    (
        _SCENARIO,
        _YEAR,
        *_changes(
            welfare="Real income",
            real_wage="Wage over the consumer price index",
            income="Nominal income",
            profit="Variable profit: sales less model cost",
            wage="Nominal wage",
            price_index="Consumer price index",
        ),
        *_numbers(
            trade_balance_gap="Absolute change in the trade balance, over income",
            budget_gap="Absolute error in the household's budget, over income",
            solver_error="The largest step, in logs, that the solver had left to take",
        ),
        Column("iterations", "int", "Passes over the links"),
        Column("firms_at_floor", "int", "Firms whose spending on inputs falls to nothing"),
        Column(
            "status",
            "string",
            f"ok; {_CAVEATS}; not_converged, unbalanced, not_identified or no_final_demand, "
            "with no figures",
        ),
        *_numbers(
            welfare_std_error="Standard error of welfare, from sampling and from flaws in the data",
            welfare_ci_low="Lower end of the 95% interval of welfare",
            welfare_ci_high="Upper end of the 95% interval of welfare",
        ),
    ),
    keys=("scenario",),
)
FIRM_CHANGES = Table(
    "network_firm_changes",
    "Each firm's changes under each ban that was solved",
    (
        _SCENARIO,
        _FIRM,
        _YEAR,
        *_changes(
            markup="Average markup",
            final_markup="Markup on final sales",
            marginal_cost="Marginal cost",
            quantity="Output",
            sales="Sales",
            profit="Variable profit",
        ),
        Column("status", "string", f"ok; {_CAVEATS}; gross_error if its accounts were mended"),
    ),
    keys=("scenario", "firm_id"),
)
PAIR_CHANGES = Table(
    "network_pair_changes",
    "Each pair's changes under each ban that was solved",
    (
        _SCENARIO,
        _SELLER,
        _BUYER,
        _YEAR,
        *_changes(
            markup="Markup",
            price="Price",
            quantity="Quantity",
            sales="Sales",
            input_share="Input share",
        ),
        _CHANGE_STATUS,
    ),
    keys=("scenario", "seller_id", "buyer_id"),
)
VAT_IDS = Table(
    "network_vat_ids",
    "The VAT ids that were grouped into firms. Any other id is a firm by itself. The head is the "
    "id that headed the largest firm a year earlier, or else the largest seller",
    (Column("vat_id", "string", "The id in the inputs"), _YEAR, _FIRM),
    keys=("vat_id", "year"),
)

SPEC = JobSpec(
    name="network",
    summary="Firm-to-firm markups and the welfare cost of price discrimination",
    options=NetworkOptions,
    reads=reads,
    tables=(ESTIMATES, MARKUPS, FIRMS, COUNTERFACTUALS, FIRM_CHANGES, PAIR_CHANGES, VAT_IDS),
    headline={"elasticities": (), "counterfactuals": ()},
)
