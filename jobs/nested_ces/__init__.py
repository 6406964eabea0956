"""Nested CES demand with multiproduct firms (Hottman, Redding and Weinstein, 2016)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.errors import InputError
from ...schemas.jobs.nested_ces import SPEC, NestedCesOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import NestedCesResult, run

__all__ = ["NestedCesResult", "nested_ces", "run"]


def nested_ces(
    sales: Frame | None = None,
    *,
    customs: Frame | None = None,
    products: Frame | None = None,
    preset: str = "recommended",
    seed: int = 0,
    source: Literal["sales", "customs"] = DEFAULT,
    group_digits: int | None = DEFAULT,
    frequency: Literal["year", "quarter", "month", "week"] | None = DEFAULT,
    lag: int = DEFAULT,
    within_brand: bool = DEFAULT,
    weight_by_buyers: bool = DEFAULT,
    leave_out: Literal["neighbours", "row", "none"] = DEFAULT,
    reference_product: Literal["log_sales", "sales"] = DEFAULT,
    reference_firm: Literal["mean", "largest"] = DEFAULT,
    sigma_product: float | Mapping[Any, float] | None = DEFAULT,
    sigma_firm: float | Mapping[Any, float] | None = DEFAULT,
    delta: float | Mapping[Any, float] | None = DEFAULT,
    conduct: Literal["bertrand", "cournot"] = DEFAULT,
    large_share: float = DEFAULT,
    sampling_noise: Literal["correct", "ignore"] = DEFAULT,
    price_error: Literal["test", "ignore"] = DEFAULT,
    widest_interval: float | None = DEFAULT,
    controls: Sequence[str] = DEFAULT,
    markups_from: Literal["elasticities", "price_response"] = DEFAULT,
    **unknown: Never,
) -> NestedCesResult:
    """Elasticities, markups and the sources of firm size, from prices and sales alone.

    Within a product group, consumers substitute between firms with the elasticity `sigma_firm`, and
    between one firm's products with `sigma_product`. Marginal cost rises with output at the
    elasticity `delta`. A firm that sets prices and has the share S of its group charges, on all of
    its products,

        price / marginal cost = 1 + 1 / ((sigma_firm - 1) * (1 - S)).

    `sigma_product` and `delta` are estimated by GMM, assuming that shocks to a product's demand and
    cost are uncorrelated once differenced over time and against the firm's largest product.
    `sigma_firm` is the slope of a firm's share on its price index, instrumented by the dispersion
    of its products' shares. Appeal and costs are the residuals that reproduce the data.

    Where the sales are those of a sample of buyers, both steps allow for the sampling noise. With
    `buyer_id` or `store_id` there is also the model `price_response`, which takes `sigma_firm` from
    promotions. It assumes that a firm's price changes are unrelated to its demand shocks.

    Args:
        sales: product_group, firm_id, product, value, quantity, and period or date; optionally
            buyer_id, store_id, buyers, brand, module. Rows may be purchase lines or their sums.
            The default estimator needs at least four consecutive periods.
        customs: In place of `sales`: firm_id, product, country, year, value, quantity; optionally
            month, flow, unit, buyer_id, brand. Exports are used, summed over destinations.
        products: product and product_group, for `customs` without `group_digits`.
        preset: "recommended" or "paper". It fills every option that is left at `DEFAULT`.
        seed: Decides how buyers or shops are halved, and the draws that stand in for halves.
        source: The input table. It follows from the one that is passed, and must agree with it.
        group_digits: For `customs`: a product group is this many leading digits of the code.
        frequency: Sum to periods of this length. By default sales keep their own, days and weeks
            are summed to months, and customs are yearly.
        lag: The length of every time difference, in periods; by default 1.
        within_brand: Difference each product against the largest of its brand, not of its firm.
        weight_by_buyers: Weight each product's moment by its mean number of buyers, if the input
            has them. On by default.
        leave_out: The pairs of rows that the jackknife removes from each squared moment: those up
            to `lag` apart ("neighbours", recommended), a row with itself ("row"), or "none" (the
            paper's GMM).
        reference_product: What is summed over two periods to find the largest product: "log_sales"
            (recommended) or "sales" (the paper).
        reference_firm: What firms are differenced against: the period's "mean" (recommended) or the
            "largest" firm (the paper).
        sigma_product: A value above 1 in place of the estimate, or a dict of them by product group.
        sigma_firm: Likewise.
        delta: Likewise, above -1.
        conduct: The competition behind the column `markup`, costs and the decomposition; by default
            "bertrand".
        large_share: The share of its group above which a firm is large; by default 0.005.
        sampling_noise: "correct" (recommended) allows for a sample of buyers, whose noise is
            measured from their ids, from `buyers`, or from quantities that are counts. "ignore"
            (the paper) takes sales for demand.
        price_error: "test" (recommended) allows for errors in unit values where the data show
            them. "ignore" is the paper.
        widest_interval: A substitution elasticity is `imprecise` if the markups at the ends of its
            interval differ by more than this factor; by default 3. None turns the screen off.
        controls: Columns of `sales` that shift demand, such as displays, for `price_response`.
        markups_from: The model whose `sigma_firm` the later tables use; by default "elasticities".
        **unknown: Any other keyword is an error, which suggests the nearest option.

    Returns:
        A `NestedCesResult` of DataFrames: `estimates` (by group), `markups` (by firm and period),
        `products`, `markets`, `decomposition`, `sensitivity`, `counterfactuals`, `summary`,
        `sample_flow` and `price_indices`.

        A group that cannot be estimated raises nothing, and says why in the column `status`. With
        `ok`, `imprecise`, `weak_instrument` and `too_few_clusters` the numbers are given. With
        `too_few_buyers`, `misspecified` and `at_bound` there may be an estimate, but nothing is
        computed from it. With `not_identified`, `too_few_rows`, `monopolist`, `no_equilibrium`,
        `not_converged` and `no_ok_groups` they are null. `too_few_clusters` means under two
        effective firms, or for `price_response` under six periods. A supplied elasticity is `ok`.
        Price indices that need an elasticity are `too_few_buyers` where half the sample would miss
        over 1% of sales, since a product that goes unbought counts as an exit.

        Besides `elasticities` and `price_response`, `estimates` has two models. In `nesting`,
        `sigma_gap` is `sigma_product` less `sigma_firm`, with the test that it is zero.
        `real_output` regresses a firm's share of summed quantities on its share of CES output.
        The column `diagnostics` may hold:

        - `dof`: the t interval's degrees of freedom, which count effective firms or periods;
        - `identification_t`: the objective's curvature over its standard error, in the direction
          where that is least. Under 2 is `weak_instrument`, as is a `first_stage_f` under 10;
        - `noise_correction` and `noise_allowance`: how far the correction for sampled buyers moved
          the estimate, and what the standard error gained for the bias that is left;
        - `thin_share`: the share of products with too few buyers to give a moment;
        - `price_error_t`: the test for errors in unit values. `price_error` is 1 if the estimate
          allows for them, as it does above 2.58, or above 1.645 if it is not then `ok`;
        - `persistence` and `skewness` of firms' prices: over 0.6 and -0.5 they drift, and
          `price_response` is `misspecified`;
        - `supplied`: 1 if you gave the value; `reversed`: 1 if `sigma_gap` is negative.

    Raises:
        ConfigError: An option is unknown or out of range, or names a group that the data lack.
        InputError: Both or neither of `sales` and `customs` were passed, a column is missing, the
            periods or controls cannot be read, `price_response` is asked for without ids, or
            customs data have no product groups.
        EmptySampleError: Cleaning leaves no rows.
        LimitError: One firm's products in a group over all periods, or one market's, are more than
            10 million rows. A whole group that large gets a warning and no price indices.

    Notes:
        Records with a zero or missing value or quantity, or the two of opposite sign, are dropped.
        Returns are netted against the product's sales in the period. No difference spans a gap in
        time, and a product that changes owner leaves one firm and enters the other. A
        single-product firm plays no part in the first step, and gets a markup like any other.

        Buyers can be halved if most lines have `buyer_id`, or else `store_id`, and the smaller half
        has a tenth of the group's sales. `price_response` takes the firms with 4 purchase lines in
        their mean week, or 8 in a longer period.

        `summary` compares the fit of nests by firm with that of nests by `brand` and by `module`,
        a finer category, if `sales` has them. It uses markets where at least ten nests continue.

    References:
        Hottman, Redding and Weinstein (2016), "Quantifying the Sources of Firm Heterogeneity".

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> from markuplake.simulate.nested_ces import dataset
        >>> sales = spark.createDataFrame(dataset(scale=0.5).tables["sales"])
        >>> result = markuplake.nested_ces(sales)
        >>> coffee = result.estimates.where("sample = 'coffee' AND term = 'sigma_firm'").first()
        >>> round(coffee["estimate"], 1), coffee["status"]  # the truth is 3.9
        (3.7, 'ok')
    """
    if (sales is None) == (customs is None):
        raise InputError("nested_ces works on one table. Pass either sales or customs.")
    # Which options are valid depends on the source, so it is settled before they are read.
    passed: Literal["sales", "customs"] = "sales" if customs is None else "customs"
    source = passed if source is DEFAULT else source
    options = NestedCesOptions.from_arguments(locals())
    if options.source != passed:
        raise InputError(f"source is {options.source}, but {passed} was passed. Remove source.")
    if "products" in SPEC.reads(options).required and products is None:
        raise InputError(
            "Customs data need product groups. Pass group_digits, such as group_digits=4, or "
            "products with the columns product and product_group."
        )
    offered = {"sales": sales, "customs": customs, "products": products}
    tables, context = Context.with_tables(offered, seed)
    return run(tables, options, context)
