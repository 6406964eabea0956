"""Users' own regressions."""

from collections.abc import Sequence
from typing import Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.jobs.regressions import RegressionOptions
from ...schemas.options import DEFAULT, given_options
from ...schemas.validation import validate
from ..shared.context import Context
from ..shared.frames import estimates_frame
from ..shared.sample_flow import SampleFlow
from .job import RegressionsResult, fit_model, run

__all__ = ["RegressionsResult", "regression", "run"]


def regression(
    data: Frame,
    formula: str,
    *,
    where: str | None = DEFAULT,
    by: str | Sequence[str] = DEFAULT,
    errors: Literal["robust", "iid"] = DEFAULT,
    cluster: str | Sequence[str] = DEFAULT,
    weight: str | None = DEFAULT,
    trim: float = DEFAULT,
    trim_on: str | Sequence[str] = DEFAULT,
    drop_singletons: bool = DEFAULT,
    panel: str | Sequence[str] = DEFAULT,
    **unknown: Never,
) -> RegressionsResult:
    """Fits OLS or 2SLS with any number of fixed effects.

        y = x'β + fixed effects + ε

    The effects are removed from every variable, which leaves β as it is (Frisch, Waugh and Lovell).
    A term's status is `ok`, `weak_instrument`, `not_identified`, `too_few_rows`,
    `too_few_clusters`, `not_converged` or `numerical_failure`. docs/regression.md has the syntax
    of formulas, and the errors.

    `n_obs` counts the complete, untrimmed rows, and `n_identifying` those that are no singletons.
    Where they apply, the diagnostics are `r2`, `within_r2`, `residual_dof`, `clusters`,
    `standardised` (the coefficient in standard deviations), `first_stage_f`, `first_stage_t`,
    `conditional_f`, `rows_missing` and `rows_trimmed`.

    Two more kinds serve disclosure control. A coefficient is Σ w·h·y, for weights w, the outcome
    y, and h in proportion to what the effects and the other regressors leave of its regressor (of
    its first-stage fit, in 2SLS). `top_k_share` is the highest share that k firms have in any of
    these sums: the leverage w·h², w·|h·y|, w·|y|, and w·|y| over the rows where the regressor is
    not 0, and where it is not 1. `n_firms` is the fewest firms in any of them but the second: for
    a dummy, those on its smaller side. It is k if k firms, at most 50 and half of all, hold over
    75% of the leverage, each with a typical h² over 10 times any other firm's.

    Firms are told apart by `firm_id`, `seller_id` and `buyer_id`, and each side must pass. Rows
    with no id count as no firm, and hold their share as one. Beside `firm_id`, a firm's rows with
    no `buyer_id` count as one buyer.

    Args:
        data: Any rows, in pandas or Spark. Those with a missing value are left out, and counted.
        formula: As in `y ~ x + log(z) | firm_id^product + year | price ~ cost`: regressors, then
            fixed effects, then endogenous terms and their instruments. Terms may be categories
            such as `i(year, treated, ref=2010)`, expressions such as `I(x - z)`, and lags.
        where: A SQL condition that rows must meet. It may read only its own row.
        by: Columns whose values each get a regression.
        errors: `robust`, the default, or `iid`. `cluster` overrides it.
        cluster: One or two columns, or interactions such as `country^year`.
        weight: A column of weights.
        trim: The share of rows cut at each end; none by default.
        trim_on: The terms to trim on; the outcome by default.
        drop_singletons: Whether to drop rows that a fixed effect fits exactly; true by default.
        panel: The columns of the unit and then the period, such as `["firm_id", "year"]`, for
            `l(x, 1)`, `f(x, 1)` and `d(x)`. They go by the calendar, and are taken before `where`.

    Returns:
        `estimates` and `sample_flow`.

    Raises:
        MarkuplakeError: If the formula or an option is wrong, or no row can be used.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> rows = [(x % 3, float(x), 2.0 * x + x % 3) for x in range(12)]
        >>> data = spark.createDataFrame(rows, ["firm_id", "x", "y"])
        >>> slope = markuplake.regression(data, "y ~ x | firm_id").estimates.first()
        >>> slope["term"], round(slope["estimate"], 6), slope["status"]
        ('x', 2.0, 'ok')
    """
    model = validate(RegressionOptions, given_options(RegressionOptions, locals()))
    tables, context = Context.with_tables({"data": data})
    flow = SampleFlow("regressions")
    estimates = fit_model(formula, "data", tables["data"], model, flow, context)
    return RegressionsResult(estimates_frame(context.spark, estimates), flow.frame(context.spark))
