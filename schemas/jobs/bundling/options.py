"""Options of the `bundling` job (Heo 2022)."""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_validator

from ...options import Code, JobOptions

MAX_GOODS = 4  # Each further good doubles the baskets, and adds a dimension to their integrals.
NO_PURCHASE = "none"
GROUP_KEYS = ("firm_id", "country", "year")


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


class BundlingOptions(JobOptions):
    paper: ClassVar[Mapping[str, Any]] = {
        "likelihood": "two_step",
        "quantity_weights": True,
        "min_slope_t": 0.0,
        "imputation": "nearest",
        "single_product": "code",
        "discount_rule": "any_month",
        "price_index": "unit_value",
        "max_mix": None,
        "cost_errors": "delta",
        "tariff_cluster": "firm",
    }

    products: dict[Code, Annotated[list[Code], BeforeValidator(_as_list)]] = Field(
        default={},
        description="Two to four goods, each a name and its product codes. A code that ends in * "
        "stands for all that begin so. Without this, the job only lists the pairs sold together",
    )
    margins: Literal["uniform", "normal", "lognormal"] = Field(
        default="uniform", description="The distribution of buyers' valuations of each good"
    )
    likelihood: Literal["joint", "two_step"] = Field(
        default="joint",
        description="joint is multinomial over the baskets; two_step is the paper's, which ignores "
        "the discount",
    )
    pool: Annotated[list[Literal["years", "countries"]], BeforeValidator(_as_list)] = Field(
        default=[],
        description="Fit one set of valuations to all of a firm's years, countries or both. Costs "
        "stay specific to the country and year",
    )
    market_size: float | str | None = Field(
        default=None,
        description="Possible purchases a month (units, with quantity_weights): a number, or a "
        "column of customs. By default, the buyers seen in the firm-country-year",
    )
    quantity_weights: bool = Field(
        default=False,
        description="Count q units sold as q purchases, so that five of one good and three of "
        "another are three bundles and two single sales. Without market_size, each non-purchase "
        "then weighs as much as the mean purchase. With it, this suits monthly totals",
    )
    discount_tolerance: float = Field(
        default=0.01,
        gt=0,
        lt=1,
        description="A discount counts above this share of the goods' separate prices",
    )
    imputation: Literal["relative", "nearest"] = Field(
        default="relative",
        description="For a price that a month lacks, nearest copies the nearest month's price; "
        "relative copies its discount, so that a change of price is not taken for one",
    )
    single_product: Literal["good", "code"] = Field(
        default="good",
        description="Whether a single-product firm sells one good, under any of its codes, or one "
        "code",
    )
    min_slope_t: float = Field(
        default=1.96,
        ge=0,
        description="No markup unless the slope of demand has at least this t statistic",
    )
    max_residual: float = Field(
        default=0.25,
        gt=0,
        description="No markup for a bundler whose first-order conditions miss by more than this "
        "share of demand",
    )
    trim: float = Field(
        default=0.03,
        ge=0,
        lt=0.5,
        description="Share of markups left out at each end, in regressions and summaries",
    )
    bootstrap: int = Field(
        default=200,
        ge=0,
        description="Resamples of firms for the errors by firm in the regressions of markups; the "
        "valuations are not refitted. 0 gives analytic errors",
    )
    tariff_industry: Code | None = Field(
        default=None,
        description="The industry of the goods in tariffs. By default the goods' industries in the "
        "products table, or else the only one in tariffs",
    )
    discount_rule: Literal["test", "any_month"] = Field(
        default="test",
        description="A bundler's discount passes a test across months and buyers, or, as in the "
        "paper, shows in any one month",
    )
    price_index: Literal["fixed_weights", "unit_value"] = Field(
        default="fixed_weights",
        description="A good with several codes is priced by an index of them with fixed weights, "
        "or by its value over its quantity. In the index, a code that a month lacks moves as the "
        "others do",
    )
    max_mix: float | None = Field(
        default=0.25,
        gt=0,
        description="No markup if more than this share of the price's movement is a change in the "
        "mix of what is sold: one less the slope of the midpoint of a month's first and last "
        "deciles on its price, in logs. null for no check",
    )
    cost_errors: Literal["robust", "delta"] = Field(
        default="robust",
        description="delta takes the valuations' errors as they are; robust widens a cost's error "
        "for noisy prices, a change of mix and a weak slope",
    )
    tariff_cluster: Literal["country", "firm"] = Field(
        default="country",
        description="Errors of tariffs and reforms allow for shocks to a country (to a year, "
        "where the regressor is the same for all countries) and to a firm, or to a firm only",
    )
    liberalisation_year: int | None = Field(
        default=None,
        description="The first year after a trade reform, for the production-side markups",
    )

    @property
    def n_goods(self) -> int:
        return len(self.products)

    @property
    def pool_keys(self) -> tuple[str, ...]:
        """The keys that the firm-country-years with one set of valuations have in common."""
        pooled = {{"years": "year", "countries": "country"}[name] for name in self.pool}
        return tuple(key for key in GROUP_KEYS if key not in pooled)

    @field_validator("products")
    @classmethod
    def _distinct_goods(cls, goods: dict[str, list[str]]) -> dict[str, list[str]]:
        if goods and not 2 <= len(goods) <= MAX_GOODS:
            raise ValueError(
                f"name 2 to {MAX_GOODS} goods, not {len(goods)}, as in "
                '{cpu: ["847130", "847141"], gpu: ["847180"]}'
            )
        for name, codes in goods.items():
            if name in ("", NO_PURCHASE, "all") or "+" in name:
                raise ValueError(
                    f"'{name}' cannot name a good, because the tables use '+', 'none' and 'all' "
                    "for baskets and totals. Rename it"
                )
            if not codes or not all(code.strip() for code in codes):
                raise ValueError(f"'{name}' has no code, or an empty one. List its product codes")
        for (name, codes), (other, others) in combinations(goods.items(), 2):
            if shared := [a for a in codes for b in others if _covers(a, b) or _covers(b, a)]:
                raise ValueError(
                    f"'{name}' and '{other}' both claim the code {shared[0]}. Give it to one good"
                )
        return goods

    @field_validator("market_size", mode="before")
    @classmethod
    def _positive_size(cls, size: object) -> object:
        if isinstance(size, bool) or size == "" or (isinstance(size, int | float) and size <= 0):
            raise ValueError("give a number above zero, or the name of a column of customs")
        return size

    @field_validator("bootstrap")
    @classmethod
    def _enough_resamples(cls, resamples: int) -> int:
        if resamples == 1:
            raise ValueError("one resample has no spread. Use 2 or more, or 0 for analytic errors")
        return resamples


def spellings(code: str) -> set[str]:
    """A code as given and as ingest may store it: without dots, and with a lost zero put back."""
    plain = code.replace(".", "") if re.fullmatch(r"\d{4}(\.\d\d)+\*?", code) else code
    lost_zero = re.fullmatch(r"\d{5}|\d{7}|\d{9}", plain)
    return {code, plain, f"0{plain}" if lost_zero else plain}


def _covers(pattern: str, code: str) -> bool:
    return any(
        form.startswith(wanted[:-1]) if wanted.endswith("*") else form == wanted
        for wanted in spellings(pattern)
        for form in spellings(code)
    )
