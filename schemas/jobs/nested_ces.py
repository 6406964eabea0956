"""The options and tables of the nested_ces job (Hottman, Redding and Weinstein, 2016)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ..estimates import estimates_table
from ..job import JobSpec, Reads
from ..options import Code, JobOptions
from ..table import Column, Table

TERMS = ("sigma_product", "sigma_firm", "delta")
"""The paper's σU, σF and δ."""

Supplied = float | dict[Code, float] | None
_INSTEAD = "in place of an estimate: one number, or one for each product group named"


class NestedCesOptions(JobOptions):
    paper: ClassVar[Mapping[str, Any]] = {
        "leave_out": "none",
        "reference_product": "sales",
        "reference_firm": "largest",
        "sampling_noise": "ignore",
        "price_error": "ignore",
    }

    source: Literal["sales", "customs"] = Field(
        default="sales",
        description="The input table. Of customs, exports are used, summed over destinations, "
        "and a code in two units is two products",
    )
    group_digits: int | None = Field(
        default=None,
        ge=1,
        description="For customs: a product group is this many leading digits of the product "
        "code. Without it, groups come from the column product_group of the input products",
    )
    frequency: Literal["year", "quarter", "month", "week"] | None = Field(
        default=None,
        description="Sum the data to periods of this length. Without it, sales keep their own "
        "periods, days and weeks are summed to months, and customs are yearly. Weeks are ISO's",
    )
    lag: int = Field(
        default=1,
        ge=1,
        description="The length of every time difference, in periods. The default estimator needs "
        "2 × `lag` + 2 periods",
    )
    within_brand: bool = Field(
        default=False,
        description="Difference each product against the largest of its brand, not of its firm",
    )
    weight_by_buyers: bool = Field(
        default=True,
        description="Weight each product's moment by its mean number of buyers, if the input has "
        "buyers (sales) or buyer_id (customs). Where sampling noise is corrected, the weight "
        "levels off above 50 buyers",
    )
    leave_out: Literal["neighbours", "row", "none"] = Field(
        default="neighbours",
        description="What the jackknife removes from each squared moment: a row's products with "
        "itself and with rows up to `lag` periods away, with itself only, or nothing (plain GMM)",
    )
    reference_product: Literal["log_sales", "sales"] = Field(
        default="log_sales",
        description="What is summed over a difference's two periods to find the largest product",
    )
    reference_firm: Literal["mean", "largest"] = Field(
        default="mean",
        description="What firms are differenced against: the period's mean, or the largest firm",
    )
    sigma_product: Supplied = Field(
        default=None,
        description=f"The elasticity of substitution between a firm's products, {_INSTEAD}",
    )
    sigma_firm: Supplied = Field(
        default=None, description=f"The elasticity of substitution between firms, {_INSTEAD}"
    )
    delta: Supplied = Field(
        default=None, description=f"The elasticity of marginal cost to output, {_INSTEAD}"
    )
    conduct: Literal["bertrand", "cournot"] = Field(
        default="bertrand",
        description="The competition behind the column markup, costs and the decomposition",
    )
    large_share: float = Field(
        default=0.005,
        ge=0,
        lt=1,
        description="The share of its product group above which a firm counts as large",
    )
    sampling_noise: Literal["correct", "ignore"] = Field(
        default="correct",
        description="For sales: whether to allow for the noise of a sample of buyers, as measured "
        "from buyer_id or store_id, from buyers, or from quantities that are counts",
    )
    price_error: Literal["test", "ignore"] = Field(
        default="test",
        description="Whether to test for errors in unit values, and allow for them if found",
    )
    widest_interval: float | None = Field(
        default=3.0,
        gt=1,
        description="A substitution elasticity is imprecise if the markups at the ends of its "
        "interval differ by more than this factor. Null turns the screen off",
    )
    controls: tuple[str, ...] = Field(
        default=(),
        description="Columns of sales that shift demand, such as displays and features, for the "
        "model price_response. They hold numbers, or true and false; a missing value is zero",
    )
    markups_from: Literal["elasticities", "price_response"] = Field(
        default="elasticities", description="The model whose sigma_firm the later tables use"
    )

    @field_validator("controls", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator(*TERMS, mode="before")
    @classmethod
    def _in_range(cls, given: object, info: ValidationInfo) -> object:
        # Section IV.A has both substitution elasticities above 1. Below a delta of -1, total cost
        # would fall as output rises.
        floor = -1 if info.field_name == "delta" else 1
        if given is None:
            return None
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if not isinstance(value, int | float) or not floor < value < float("inf"):
                raise ValueError(
                    f"should be a number above {floor}, or a mapping from product groups to such "
                    f"numbers, but has {value!r}"
                )
        return given

    @model_validator(mode="after")
    def _suits_the_source(self) -> Self:
        if self.group_digits is not None and self.source != "customs":
            raise ValueError(
                "group_digits applies to customs data, but source is sales. Set source: customs, "
                "or remove group_digits"
            )
        for_sales = {
            "frequency: week": self.frequency == "week",
            "controls": bool(self.controls),
            "markups_from: price_response": self.markups_from == "price_response",
        }
        for option, is_set in for_sales.items():
            if is_set and self.source == "customs":
                raise ValueError(f"{option} applies to sales, but source is customs. Remove it")
        return self

    @property
    def needed_columns(self) -> tuple[str, ...]:
        """The columns of the source, beyond its keys, that these options use."""
        monthly = self.source == "customs" and self.frequency in ("quarter", "month")
        optional = *["month"] * monthly, *["brand"] * self.within_brand, *self.controls
        return ("value", "quantity", *optional)

    def supplied(self, term: str, group: str) -> float | None:
        """The value that the user gave one of `TERMS` in this product group, if any."""
        given: Supplied = getattr(self, term)
        return given.get(group) if isinstance(given, dict) else given


def _number(name: str, comment: str) -> Column:
    return Column(name, "double", comment)


_GROUP = Column("product_group", "string", "The product group")
_GROUP_OR_ALL = Column("product_group", "string", "The product group; all where pooled")
_POOLED = Column("pooled", "boolean", "Whether the row pools the groups whose status is ok")
_FIRM = Column("firm_id", "string", "The firm")
_PERIOD = Column("period", "string", "The year, quarter, month or ISO week")
_YEAR = Column("year", "int", "The period's calendar year; of a week, its Thursday's")
_STATUS = Column("status", "string", "ok, or the reason not to rely on the row's results")
_BASIS = Column("basis", "string", "size (log sales) or growth (their change over `lag` periods)")
_FIRMS = Column("firms", "string", "all, or large: shares above `large_share`, against their mean")

ESTIMATES = estimates_table(
    "nested_ces", "Elasticities by product group, and conventional against CES real output"
)
MARKUPS = Table(
    "nested_ces_markups",
    "Markup, appeal, cost and real output of each firm in each product group and period",
    (
        _GROUP,
        _FIRM,
        _PERIOD,
        _YEAR,
        _number("revenue", "The firm's sales in the group"),
        _number("share", "Its share of the group's sales"),
        Column("n_products", "bigint", "Products that it sold"),
        _number("markup", "Price over marginal cost, under the option `conduct`"),
        _number("markup_low", "The markup at the upper end of sigma_firm's 95% interval"),
        _number("markup_high", "The markup at the lower end; null if that end is not above 1"),
        _number("markup_bertrand", "Price over marginal cost if firms set prices"),
        _number("markup_cournot", "Price over marginal cost if firms set quantities"),
        _number("log_marginal_cost", "Mean of its products' log marginal costs"),
        _number("log_cost_dispersion", "Log dispersion of cost over appeal across its products"),
        _number("conventional_output_share", "Its share of the group's summed quantities"),
        Column("status", "string", "ok, or the reason not to rely on the markups and the cost"),
        _number("log_appeal", "Log firm appeal; its mean in a group and period is zero"),
        _number("log_price_index", "Log CES price index of its products"),
        _number("cannibalisation_rate", "Share of a new product's sales taken from its others"),
        _number("variable_profit", "Sales less variable costs"),
        _number("real_output_share", "Its share of the group's CES real output"),
        Column(
            "residual_status",
            "string",
            "The status of the five columns before, which rest on all three elasticities",
        ),
    ),
    keys=("product_group", "firm_id", "period"),
)
PRODUCTS = Table(
    "nested_ces_products",
    "Appeal and cost of each product in each period",
    (
        _GROUP,
        _FIRM,
        Column("product", "string", "The product; in customs data, with its unit in brackets"),
        _PERIOD,
        _number("revenue", "Sales, net of returns"),
        _number("quantity", "Quantity, net of returns"),
        _number("price", "Sales over quantity"),
        _number("share", "Its share of the firm's sales in the group"),
        _number("log_appeal", "Log product appeal; its mean in a firm and period is zero"),
        _number("marginal_cost", "Price over the firm's markup"),
        _number("log_cost_shifter", "Log of a, where variable cost is a × quantity^(1 + delta)"),
        _number("variable_profit", "Sales less variable costs"),
        _STATUS,
    ),
    keys=("product_group", "firm_id", "product", "period"),
)
MARKETS = Table(
    "nested_ces_markets",
    "Price index and bounds on fixed costs of each product group in each period",
    (
        _GROUP,
        _PERIOD,
        _number("revenue", "The group's sales"),
        Column("n_firms", "bigint", "Firms with sales"),
        Column("n_products", "bigint", "Products with sales"),
        _number("log_price_index", "Log CES price index of the group"),
        _number("max_product_fixed_cost", "The lowest variable profit of any product"),
        _number("max_firm_fixed_cost", "The lowest variable profit of any firm"),
        _STATUS,
    ),
    keys=("product_group", "period"),
)
DECOMPOSITION = Table(
    "nested_ces_decomposition",
    "Shares of the variance of firm size and growth, by source",
    (
        _GROUP_OR_ALL,
        _POOLED,
        _BASIS,
        _FIRMS,
        Column(
            "component",
            "string",
            "appeal, scope, average_cost, cost_dispersion and markup, which sum to one; for "
            "growth also upgrading, which is a part of appeal",
        ),
        _number("share", "The component's share of the variance"),
        _number("std_error", "Clustered by firm, taking the elasticities as known"),
        Column("n_obs", "bigint", "Firm-periods"),
        _STATUS,
    ),
    keys=("product_group", "pooled", "basis", "firms", "component"),
)
SENSITIVITY = Table(
    "nested_ces_sensitivity",
    "The sources of firm size and growth, for all groups, on a grid of assumed elasticities",
    (
        _BASIS,
        _FIRMS,
        _number("sigma_product", "The assumed elasticity between a firm's products"),
        _number("sigma_firm", "The assumed elasticity between firms"),
        _number("appeal", "Share of the variance due to firm appeal"),
        _number("scope", "Share due to the number of products"),
        _number("average_price", "Share due to the mean log price: average cost and markup"),
        _number("cost_dispersion", "Share due to the dispersion of cost over appeal"),
    ),
    keys=("basis", "firms", "sigma_product", "sigma_firm"),
)
COUNTERFACTUALS = Table(
    "nested_ces_counterfactuals",
    "Prices and the dispersion of firm size without market power, or with one product a firm",
    (
        Column(
            "scenario",
            "string",
            "bertrand_to_monopolistic, cournot_to_monopolistic, single_product_bertrand or "
            "single_product_cournot",
        ),
        _GROUP_OR_ALL,
        _POOLED,
        Column("period", "string", "The period; all in the pooled row that covers every period"),
        _number("price_index", "The consumer price index, counterfactual over observed"),
        _number("sales_dispersion", "Coefficient of variation of firms' sales, likewise"),
        _number("revenue", "The sales that the row covers, which are its weight when pooled"),
        _STATUS,
    ),
    keys=("scenario", "product_group", "pooled", "period"),
)
SUMMARY = Table(
    "nested_ces_summary",
    "Descriptive tables of firms' size, scope, elasticities and markups, one row a cell",
    (
        Column(
            "paper_table",
            "string",
            "The table, by its number in the paper: I, the sample; II to IV, firms by size and "
            "scope; V, elasticities; VI and VII, correlations; VIII and IX, markups; XI, the fit "
            "of other nestings; Figure I, why the largest firms are large",
        ),
        Column("title", "string", "What the table shows"),
        Column("position", "int", "The item's place in the table, for sorting"),
        Column("item", "string", "The table's row"),
        Column("statistic", "string", "The table's column"),
        _number("value", "The cell"),
    ),
    keys=("paper_table", "item", "statistic"),
)
PRICE_INDICES = Table(
    "nested_ces_price_indices",
    "Price indices of each product group, which are one in its first period. A chain spans a "
    "period without sales, and ends where no product continues. A new period revises GEKS",
    (
        _GROUP,
        _PERIOD,
        _YEAR,
        _number("sato_vartia", "Chained Sato-Vartia index of continuing products"),
        _number("nested_sato_vartia", "The same within each firm, and then across firms"),
        _number(
            "variety_adjustment", "Feenstra's chained factor for entry and exit, in both nests"
        ),
        _number(
            "variety_adjusted",
            "nested_sato_vartia × variety_adjustment: the cost of living if appeal is constant",
        ),
        _number("model_index", "The cost of living if appeal keeps only its geometric means"),
        _number("tornqvist", "Chained Törnqvist index of continuing products"),
        _number("geks", "GEKS index over all periods, from Törnqvist indices (CCDI)"),
        _number("geks_fisher", "GEKS index over all periods, from Fisher indices"),
        _number("continuing_share", "Share of sales in products also sold in the period before"),
        Column(
            "status",
            "string",
            "ok, or the reason not to rely on variety_adjustment, variety_adjusted and model_index",
        ),
    ),
    keys=("product_group", "period"),
)


def _reads(options: NestedCesOptions) -> Reads:
    required: dict[str, tuple[str, ...]] = {options.source: options.needed_columns}
    if options.source == "customs" and options.group_digits is None:
        required["products"] = ("product_group",)
    return Reads(required)


SPEC = JobSpec(
    name="nested_ces",
    summary="Elasticities, appeal, markups and the sources of firm size, from prices and sales",
    options=NestedCesOptions,
    reads=_reads,
    tables=(
        ESTIMATES,
        MARKUPS,
        PRODUCTS,
        MARKETS,
        DECOMPOSITION,
        SENSITIVITY,
        COUNTERFACTUALS,
        SUMMARY,
        PRICE_INDICES,
    ),
    headline={"elasticities": TERMS, "price_response": ("sigma_firm",)},
)
