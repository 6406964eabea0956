"""Joint markups of firms that sell goods in bundles (Heo 2022)."""

from collections.abc import Mapping, Sequence
from typing import Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import BundlingResult, run

__all__ = ["BundlingResult", "bundling", "run"]


def bundling(
    customs: Frame,
    tariffs: Frame | None = None,
    product_table: Frame | None = None,
    production_markups: Frame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    products: Mapping[str, str | int | Sequence[str | int]] = DEFAULT,
    margins: Literal["uniform", "normal", "lognormal"] = DEFAULT,
    likelihood: Literal["joint", "two_step"] = DEFAULT,
    pool: str | Sequence[str] = DEFAULT,
    market_size: float | str | None = DEFAULT,
    quantity_weights: bool = DEFAULT,
    discount_tolerance: float = DEFAULT,
    imputation: Literal["relative", "nearest"] = DEFAULT,
    single_product: Literal["good", "code"] = DEFAULT,
    min_slope_t: float = DEFAULT,
    max_residual: float = DEFAULT,
    trim: float = DEFAULT,
    bootstrap: int = DEFAULT,
    tariff_industry: str | int | None = DEFAULT,
    discount_rule: Literal["test", "any_month"] = DEFAULT,
    price_index: Literal["fixed_weights", "unit_value"] = DEFAULT,
    max_mix: float | None = DEFAULT,
    cost_errors: Literal["robust", "delta"] = DEFAULT,
    tariff_cluster: Literal["country", "firm"] = DEFAULT,
    liberalisation_year: int | None = DEFAULT,
    **unknown: Never,
) -> BundlingResult:
    """Buyers' valuations, marginal costs and markups for every firm, country and year.

    Buyers' valuations of two to four goods are joined by a Gaussian copula, and each buyer takes
    the basket with the most surplus. The valuations are fitted to monthly purchases by maximum
    likelihood, which gives the demand Q_k for each basket k. A firm sets the baskets' prices p to
    maximise the year's profit, so for every basket k

        Σ_months [Q_k + Σ_s (p_s - c_s) ∂Q_s/∂p_k] = 0,

    where a basket's cost c_s is the sum of its goods' marginal costs. These conditions are solved
    for the costs by least squares. A firm that gives no discount has one condition for each good.
    A markup is price over marginal cost: the paper's μ plus one.

    A firm is a bundler if its mean discount passes a test across months and buyers. Where the
    test settles nothing, `type_status` in `groups` is `inconclusive`.

    The method needs many buyers, and prices that move within the year. A good that gets no markup
    has one of these statuses in place of `ok`: `mixed_units`, `bad_market_size`, `single_price`,
    `separated`, `upward_slope`, `weak_slope`, `dominated_price`, `at_bound`, `not_converged`,
    `not_identified`, `nonpositive_cost`, `poor_fit` or `change_of_mix`. A regression's term can
    also be `too_few_rows` or `too_few_clusters`.

    Args:
        customs: firm_id, product, country, year, month, value and quantity; optionally buyer_id,
            flow, unit and ownership. Pass every product's lines, which show who the buyers are.
            Only exports are kept, and lines with an empty buyer_id count as one buyer. A
            firm-country-year, or its pool, may have at most 10 million lines of the goods.
        tariffs: year, output_tariff, and industry, country or both; optionally input_tariff. With
            it, markups are regressed on tariffs.
        product_table: product and industry, to find the goods' tariffs. In a config file this is
            the input `products`.
        production_markups: firm_id, year, markup and revenue, and optionally status, such as the
            `markups` of `production`. They are regressed on firm types and tariffs too.
        preset: `recommended` or `paper`. It sets every option that is left at `DEFAULT`.
        seed: Of the bootstrap.
        products: Two to four goods and their codes, as in `{"cpu": ["847130"], "gpu": ["84718*"]}`.
            Without it, only the pairs sold together are counted.
        margins: The distribution of buyers' valuations of each good.
        likelihood: `joint` over the baskets, or the paper's `two_step`, which ignores the discount.
        pool: `years`, `countries` or both, over which a firm has one set of valuations.
        market_size: Possible purchases a month: a number, a column, or None for the buyers seen.
        quantity_weights: Whether q units sold count as q purchases (the paper's footnote 27).
        discount_tolerance: A discount counts above this share of the goods' separate prices.
        imputation: Whether a month lends another its discount (`relative`) or price (`nearest`).
        single_product: Whether a single-product firm sells one `good` or one `code`.
        min_slope_t: The least t statistic of the slope of demand that gives a markup.
        max_residual: The most by which a bundler's conditions may miss, as a share of demand.
        trim: The share of markups left out at each end, in regressions and summaries.
        bootstrap: Resamples of firms for the regressions of markups; 0 for analytic errors.
        tariff_industry: The goods' industry in `tariffs`, where the tables do not settle it.
        discount_rule: A bundler's discount passes a `test`, or shows in `any_month`.
        price_index: A good's codes are priced with `fixed_weights`, or by their `unit_value`.
        max_mix: The most of a price's movement that may be a change of mix; None for no check.
        cost_errors: `robust` to noisy prices and weak slopes, or the plain `delta` method.
        tariff_cluster: Whether tariffs' effects allow for shocks to a `country`, or only a `firm`.
        liberalisation_year: The first year after a trade reform, for the production-side markups.
        **unknown: Nothing. A misspelt option is refused, with a suggestion.

    Returns:
        `markups` (a row for each firm, country, month and good), their yearly `aggregates`,
        `valuations`, `groups` (types, discounts and statuses), `occasions` (imputed prices),
        `estimates` (mean markups and the regressions), `summary`, `histograms`, `pairs`, `tariffs`
        and `sample_flow`.

    Raises:
        MarkuplakeError: If an option is unknown or invalid, a table lacks a column, no usable
            export has the goods' codes, or `tariff_industry` is not in `tariffs`.

    References:
        Heo, J. H. (2022). "Product Bundling, Joint Markups and Trade Liberalization".

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> from markuplake.simulate.bundling import dataset
        >>> data = dataset(scale=0.3)
        >>> customs = spark.createDataFrame(data.tables["customs"].query("year == 2004"))
        >>> goods = {"cpu": ["847130"], "gpu": ["847180"]}
        >>> result = markuplake.bundling(customs, products=goods, bootstrap=0, trim=0)
        >>> mean = result.estimates.where("sample = 'bundling' AND term = 'mean'").first()
        >>> round(mean["estimate"], 1)
        1.9
    """
    options = BundlingOptions.from_arguments(locals())
    given = {
        "customs": customs,
        "tariffs": tariffs,
        "products": product_table,
        "production_markups": production_markups,
    }
    tables, context = Context.with_tables(given, seed)
    return run(tables, options, context)
