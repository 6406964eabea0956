"""Firm-to-firm markups and the welfare cost of price discrimination."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.jobs.network import NetworkOptions, Scenario, SuppliedElasticities
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import NetworkResult, run

__all__ = ["NetworkResult", "network", "run"]


def network(
    b2b: Frame,
    firm_accounts: Frame,
    ownership: Frame | None = None,
    customs: Frame | None = None,
    products: Frame | None = None,
    production_markups: Frame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    year: int | None = DEFAULT,
    competition: Literal["bertrand", "cournot"] = DEFAULT,
    elasticities: Mapping[str, Any] | SuppliedElasticities = DEFAULT,
    bounds: Sequence[float] = DEFAULT,
    residual_over: Literal["model", "cost", "sales"] = DEFAULT,
    bootstrap: int = DEFAULT,
    capital_cost: Literal["none", "labor_share", "user_cost"] = DEFAULT,
    labor_share: float = DEFAULT,
    depreciation: float = DEFAULT,
    interest_rate: float | Mapping[int, float] | None = DEFAULT,
    counterfactuals: Sequence[Scenario] = DEFAULT,
    cost_residual: Literal["proportional", "fixed", "purged"] = DEFAULT,
    max_iterations: int = DEFAULT,
    solver: Literal["auto", "one_process", "partitioned"] = DEFAULT,
    all_years: bool = DEFAULT,
    control_share: float = DEFAULT,
    name_similarity: float = DEFAULT,
    nace: bool = DEFAULT,
    exclude_sectors: Sequence[str | int] | None = DEFAULT,
    min_employees: float | None = DEFAULT,
    min_capital: float | None = DEFAULT,
    trade_from: Literal["auto", "accounts", "customs"] = DEFAULT,
    evidence: Literal["none", "main", "all"] = DEFAULT,
    controls: Sequence[str] = DEFAULT,
    unrecorded_purchases: Literal["impute", "labor", "ignore"] = DEFAULT,
    gross_error_sd: float | None = DEFAULT,
    check_inputs: bool = DEFAULT,
    **unknown: Never,
) -> NetworkResult:
    """Estimate each seller's markup on each buyer, and the effects of banning such differences.

    Firms buy from each other through nested CES cost functions, and each buyer's suppliers compete
    as oligopolists. A seller with share s of what a buyer spends on its sector, where that sector
    has share m of the buyer's purchases and imports, charges

        markup = e / (e - 1),   e = sigma_sector (1 - s) + rho s (1 - m) + eta s m.

    Sales over markups give each firm's cost in the model, and the elasticities bring that
    closest to its observed cost. The model is then solved in changes with each firm
    held to one price. Only values are needed, in one unit of money and without tax.

    Args:
        b2b: seller_id, buyer_id, year and value; invoices or their sums.
        firm_accounts: firm_id, year, sector, sales and labor_cost; optionally exports, imports,
            materials, employees, capital, total_assets and industry.
        ownership: firm_id, year, share, and parent_id or foreign_parent_name.
        customs: firm_id, product, country, year, value, and optionally flow, quantity and unit.
        products: product and industry, to place imports in sectors.
        production_markups: The `production` job's markups, as a second outcome in the evidence.
        preset: `recommended`, or `paper`, which changes `residual_over`,
            `unrecorded_purchases`, `min_capital` and `bootstrap`. An option left at `DEFAULT` has
            the preset's value, and one that is given wins.
        seed: Of the bootstrap.
        year: The year of the model. By default the latest in which firms of the sample trade.
        competition: Whether suppliers set prices (`bertrand`, the default) or quantities.
        elasticities: Any of `sigma`, `rho`, `eta` and `sigma_sector` to hold fixed. The last is
            one value for all sectors, or values by sector.
        bounds: The lowest and highest value of an estimated elasticity: 1.01 and 50.
        residual_over: What divides a firm's cost residual. `model`, the default, is the model's
            cost, and withstands noise and gross errors. `sales` withstands noise alone, and the
            paper's `cost` neither.
        bootstrap: Resamples of firms for standard errors: 100, or 25 under `paper`. With 0,
            neither the elasticities nor welfare have intervals.
        capital_cost: How capital is counted with labour. By default it is not.
        labor_share: Divides the wage bill under `capital_cost="labor_share"`: 0.55.
        depreciation: The yearly rate under `capital_cost="user_cost"`: 0.08.
        interest_rate: Needed under `capital_cost="user_cost"`: a fraction, or fractions by year.
        counterfactuals: One price to all buyers (`uniform_all`), or to all firms (`uniform_b2b`).
            By default both.
        cost_residual: Whether, in a counterfactual, the gap between observed and model cost moves
            with cost (`proportional`, the default), keeps its amount, or is removed first.
        max_iterations: The limit for each counterfactual: 1,000.
        solver: `auto` uses one process if a task has the memory, up to 6 million links, and
            otherwise partitions.
        all_years: Apply the elasticities to every year's shares, and not only to `year`'s.
        control_share: The stake that joins two ids: 0.5. Give 50 if stakes are percentages.
        name_similarity: How alike two foreign parents' names must be to match: 0.9.
        nace: Read `sector` as NACE Rev. 2 codes, and group them into A*38 sectors.
        exclude_sectors: By default none; with `nace`, the financial and public sectors.
        min_employees: Firm-years with fewer are outside the sample: 1.
        min_capital: Firms whose capital never exceeds this are outside the sample: no limit, or
            100 under `paper`.
        trade_from: The source of exports and imports. `auto` prefers the accounts to customs.
        evidence: `main`, the default, regresses markups on input shares, and gives the check of
            fit, correlations, persistence and import prices; `all` adds other measures of shares.
        controls: Further numeric columns of the accounts, as controls in those regressions.
        unrecorded_purchases: What `materials` exceed recorded purchases and imports by. The
            default, `impute`, reads it as links under a reporting threshold, as far as one shows,
            takes out noise, and counts the rest as labour. `labor` counts all of it as labour, and
            the paper would `ignore` it.
        gross_error_sd: With `residual_over="model"`, a firm whose cost is this many robust standard
            deviations from the model's is taken for mistyped: 4. None keeps every firm.
        check_inputs: Give a status where the inputs contradict each other, or a threshold has
            cut costs short: true.
        **unknown: Any other keyword is an error, which suggests the nearest option.

    Returns:
        The tables `estimates` (elasticities, welfare and regressions), `markups` (one row a pair),
        `firms`, `counterfactuals` with `firm_changes` and `pair_changes`, `vat_ids` and
        `sample_flow`.

        The evidence in `estimates` has these models. The regressions use all years, drop 1% of
        the outcome at each end, and have the diagnostic `per_sd`: the effect of one standard
        deviation.

        - `markup_<form>_<effects>`: firms' `accounting` or `production` markups on their market
          and input shares, with errors clustered by sector and year. The effects are `industry`,
          `firm` or `firm_controls`, each with years. The form `ols` is plain, and `iv` instruments
          by rivals' sales. `age`, `buyer_size` and `final_demand` add controls, and `low_sigma`
          and `high_sigma` take the outer quartiles of sectors. `evidence="all"` adds `industry`,
          `all_inputs`, `with_imports`, `mean`, `median`, `second_degree` and `market_share_only`.
        - `fit`: median observed and model markups of firms with 95% of their sales to firms, or to
          final use; and the gap between a pair's markup and its seller's on final sales.
        - `size_correlation`: the median correlation of suppliers' sales and input shares.
        - `persistence`: yearly moves between the top, middle and bottom quintiles of shares.
        - `import_price_importer` and `import_price_importer_origin`: log unit values on an
          origin's share of the firm's purchases, with errors clustered by country.

        Every estimate has a `status`. `ok` and `supplied` come with a number, and so do `at_bound`
        and `few_firms`, which call for care. The numbers that come with `inconsistent_inputs` and
        `censored` are wrong, and a warning says why. `not_identified`, `not_converged`,
        `unbalanced` and `no_final_demand` have none. A firm can be a `gross_error`, or in
        `other_year`, with shares but no markups. The evidence can also be `too_few_rows` or
        `too_large`, or have any other status of `regression`.

    Raises:
        ConfigError: An option is unknown, out of range, or at odds with another or with the data.
        InputError: A table lacks a column or repeats a firm's year, or stakes are on another scale
            than `control_share`.
        EmptySampleError: No two firms of the sample trade, or none do in `year`.

    References:
        Dhyne, Kikkawa and Magerman (2022), "Imperfect Competition in Firm-to-Firm Trade", version
        of January 2022.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> from markuplake.simulate.network import dataset
        >>> simulated = dataset(scale=0.05)  # 150 firms, with sigma = 3
        >>> tables = {name: spark.createDataFrame(rows) for name, rows in simulated.tables.items()}
        >>> result = markuplake.network(**tables, evidence="none", bootstrap=0)
        >>> round(result.estimates.where("term = 'sigma'").first().estimate, 1)
        3.0
    """
    options = NetworkOptions.from_arguments(locals())
    given = {
        "b2b": b2b,
        "firm_accounts": firm_accounts,
        "ownership": ownership,
        "customs": customs,
        "products": products,
        "production_markups": production_markups,
    }
    tables, context = Context.with_tables(given, seed)
    return run(tables, options, context)
