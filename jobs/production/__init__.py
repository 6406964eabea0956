"""Markups and marginal costs from production functions (De Loecker et al., 2016)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.errors import InputError
from ...schemas.jobs.production import ProductionOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import ProductionResult, run

__all__ = ["ProductionResult", "production", "run"]


def production(
    firm_accounts: Frame,
    firm_products: Frame | None = None,
    tariffs: Frame | None = None,
    input_output: Frame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    method: Literal[
        "dgkp", "acf", "lp", "op", "wooldridge", "ols", "cost_share", "gnr", "dynamic_panel"
    ] = DEFAULT,
    form: Literal["translog", "cobb_douglas"] | None = DEFAULT,
    output: str | None = DEFAULT,
    free: str | Sequence[str] | None = DEFAULT,
    state: str | Sequence[str] = DEFAULT,
    proxy: str | None = DEFAULT,
    flexible: str | None = DEFAULT,
    flexible_cost: str | None = DEFAULT,
    flexible_share: str | None = DEFAULT,
    in_logs: bool = DEFAULT,
    value_added: bool = DEFAULT,
    deflators: Mapping[str, str] = DEFAULT,
    first_stage_degree: int | None = DEFAULT,
    controls: str | Sequence[str] = DEFAULT,
    instruments: str | Sequence[str] = DEFAULT,
    constant_returns: bool = DEFAULT,
    share_correction: bool | None = DEFAULT,
    user_cost: float = DEFAULT,
    input_price_control: bool = DEFAULT,
    input_price_variables: str | Sequence[str] | None = DEFAULT,
    input_price_degree: int = DEFAULT,
    selection_correction: bool = DEFAULT,
    product_effects: bool | None = DEFAULT,
    moments: Literal["extended", "paper"] | None = DEFAULT,
    expected_shares: bool = DEFAULT,
    quantities: Literal["observed", "fitted"] = DEFAULT,
    coefficients: Mapping[Any, Mapping[str, float]] | None = DEFAULT,
    min_firms: int = DEFAULT,
    trim: float = DEFAULT,
    reform_years: Sequence[int] | None = DEFAULT,
    bootstrap: int = DEFAULT,
    output_kind: Literal["revenue", "quantity"] | None = DEFAULT,
    exit_correction: bool | None = DEFAULT,
    year_effects: bool | None = DEFAULT,
    window: int | None = DEFAULT,
    screen: float | None = DEFAULT,
    bias_intervals: bool | None = DEFAULT,
    stand_ins: bool = DEFAULT,
    **unknown: Never,
) -> ProductionResult:
    """Estimates production functions by sector, and from them markups and marginal costs.

    A firm that minimises cost sets the output elasticity of a flexible input, such as materials,
    equal to the markup times that input's share of revenue:

        markup = elasticity / share,    marginal cost = price / markup

    The elasticity comes from the production function, in logs:

        q = f(x + rho - w) + omega + epsilon

    Here x is the firm's spending on inputs, rho the product's share of them, w their price, omega
    productivity and epsilon an unforeseen shock. The default method estimates f and w on
    single-product firms, solves for rho in the others, and regresses the results on tariffs. The
    firm-level methods have no rho or w, and take deflated sales or value added for q. Changes in
    such a markup are informative, and its level much less so. The method gnr assumes a markup of
    one, and gives only elasticities and productivity.

    Args:
        firm_accounts: firm_id, year and the inputs (by default labor_cost, materials, capital).
            The firm-level methods also need sales, and no other table.
        firm_products: firm_id, product, year, revenue, quantity, [sector, industry, unit].
        tariffs: industry, year, output_tariff, [input_tariff].
        input_output: supplying_industry, using_industry, share; gives the input tariffs.
        preset: recommended, or paper, which takes the paper's choices where an option has them.
            It sets each option left at DEFAULT.
        seed: Seeds the bootstrap. The point estimates do not depend on it.
        method: dgkp (the default) works on products. The others need only `firm_accounts`.
        form: The form of f. By default translog for dgkp, a cubic for gnr, else cobb_douglas.
        output: The output column: by default sales, less materials for value added.
        free: Labour and the like; by default labor_cost, and materials if needed.
        state: Inputs fixed before the year's productivity; by default capital.
        proxy: The column that reveals productivity: materials, or investment for op.
        flexible: The input whose elasticity and share give the markup.
        flexible_cost: Spending on the flexible input, if its own column is not that.
        flexible_share: That spending over the value of output, if the data have it ready.
        in_logs: Output, inputs, proxy, `flexible_cost` and `flexible_share` are in logs.
        value_added: Output is value added, not gross output.
        deflators: A money column to the column of the same table with its price index.
        first_stage_degree: By default 3 for dgkp or a translog, and otherwise 2.
        controls: Further variables for the first stage and, lagged, the law of motion.
        instruments: Further instruments, each `name` or `lag(name)`.
        constant_returns: Impose constant returns to scale.
        share_correction: Take the first stage's residual out of the flexible input's share. By
            default only if output is a quantity.
        user_cost: For cost_share, the yearly cost of one unit of a state input.
        input_price_control: Control for unobserved input prices, w.
        input_price_variables: What w depends on; by default price, share, exporting, location.
        input_price_degree: The degree of the polynomial w.
        selection_correction: Control for the probability of staying single-product.
        product_effects: An intercept for each product and unit; on unless `coefficients` is given.
        moments: extended allows for a proxy that reveals productivity only in part, and for dgkp
            adds current tariffs and lagged dynamic inputs as instruments. For dynamic_panel it
            divides the criterion by the residual's variance, and lets output predict exit.
        expected_shares: Keep the unforeseen shock to output out of market shares.
        quantities: The quantities from which multi-product firms' inputs are split.
        coefficients: Sector (or all) to term to value, to use in place of estimates.
        min_firms: The fewest firms on which to estimate a sector.
        trim: The share cut from each tail of a sector's markups before the analysis; by default 0.
        reform_years: First and last year of the regressions and densities; by default all.
        bootstrap: Replications of the whole procedure; 0 for none.
        output_kind: What `output` measures: by default revenue, unless it is named quantity.
        exit_correction: Control for the chance of survival; by default where inputs predict exit.
        year_effects: In the first stage and the law of motion; by default where significant.
        window: Years behind each year's elasticities, or 0 for all; by default 1 for cost_share.
        screen: How many times out of line an amount has to be to count as a gross error: by
            default 20, and 0 for no screen.
        bias_intervals: Widen intervals by the bias that the data show, as is the default: for ols
            from simultaneity, and for dgkp's state inputs from selective exit.
        stand_ins: Keep a large firm in the aggregates of a year in which its row is a gross error,
            with the slip undone. For the firm-level methods.
        **unknown: Any other keyword is refused, with the nearest option's name.

    Returns:
        A `ProductionResult` with the tables `estimates` (production functions and regressions),
        `markups` (by firm, product and year), `optima` (the ends of each search), `summary`,
        `aggregates` (with bands), `figures`, `sample_flow`, `replications` and `sectors`.

        Estimates and markups have a `status`. A sector has markups if it is `ok`,
        `weakly_identified`, `multiple_optima` or `misspecified`. It has none if it is
        `implausible`, `not_identified`, `inconsistent_inputs`, `not_converged`,
        `numerical_failure`, `too_few_firms`, `too_few_observations` or `no_coefficients`. A row can
        also lack one for being `gross_error`, `incomplete_firm`, `no_allocation`,
        `several_allocations`, `missing_control`, `nonpositive_elasticity`, `no_cost_share` or
        `no_markups`. An estimate that is `bootstrap_failed` has no standard error.

    Raises:
        ConfigError: An option is unknown, out of range, or does not suit the method or the data.
        InputError: A table or column is missing, or a firm has differing accounts for one year.
        EmptySampleError: Cleaning left no rows.
        LimitError: A sector, or the panel of a bootstrap, is too large for one task.

    Notes:
        Records of one firm, product and year are summed. A product with sales but no usable
        quantity is dropped, and still makes its firm a multi-product firm. Each product and unit
        has its own intercept. `sample_flow` names the controls that were absent or constant.

        The screen compares a row with the firm's records before and after it. A gap must also be
        five robust standard deviations, so lumpy amounts pass. A firm that is seen once is screened
        out if any ratio is far from its sector's, or if it is over 4.5 times the size of every
        lasting firm. So is a product whose markup is `screen` times from its sector's median.

        Several tariffs for one industry and year are averaged. Unless `tariffs` has it, the
        effective rate of protection is the output tariff less the input tariff, over one less the
        industry's shares in `input_output`, which have to be shares of output. Regressions take
        lags before `trim` and `reform_years` apply. For the firm-level methods, `tariffs_markup`
        has firm and sector-year effects, or year effects if tariffs do not differ within sectors,
        as `tariffs_markup_year_effects` always has. The model `standard_approach` is lp on the
        revenue of dgkp's firms.

        A sector's status comes from the `diagnostics` of its estimates, and a product takes the
        gravest among its firm's sectors. It is `not_identified` if `rank_p_value` or
        `variation_p_value` is over 0.001, or the best optimum is spurious. It is
        `weakly_identified` if `rank_f` is under 1 + 9 / sqrt(surplus instruments + 1), if only the
        `unscaled_criterion` has a plausible minimum, or if year effects had to be dropped. It is
        `misspecified` if `overidentification_p_value` is under 0.0001 and `misfit` over 0.002, or
        likewise `proxy_p_value` and `proxy_misfit`. The diagnostics `exit_correction`,
        `year_effects` and `firm_effects` mark the sectors that used them.

        With `bootstrap=0`, only regressions, ols and wooldridge have errors, which are clustered.

    References:
        De Loecker, Goldberg, Khandelwal and Pavcnik (2016), "Prices, Markups, and Trade Reform",
        Econometrica 84(2).

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> from markuplake.simulate.production import dataset
        >>> economy = dataset(scale=0.3)  # the true elasticity of materials is 0.65
        >>> tables = {name: spark.createDataFrame(rows) for name, rows in economy.tables.items()}
        >>> index = {"materials": "materials_index"}
        >>> result = markuplake.production(
        ...     **tables, form="cobb_douglas", deflators=index, bootstrap=0
        ... )
        >>> found = result.estimates.where("model = 'production_function' AND term = 'materials'")
        >>> [round(row.estimate, 2) for row in found.orderBy("sample").collect()]
        [0.66, 0.63]
    """
    options = ProductionOptions.from_arguments(locals())
    if options.method == "dgkp" and firm_products is None:
        raise InputError(
            "The method dgkp needs firm_products. Pass that table, or choose a method that needs "
            "only the accounts, such as method='acf'."
        )
    given = {
        "firm_accounts": firm_accounts,
        "firm_products": firm_products,
        "tariffs": tariffs,
        "input_output": input_output,
    }
    tables, context = Context.with_tables(given, seed)
    return run(tables, options, context)
