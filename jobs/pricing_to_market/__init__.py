"""Pricing to market: how exporters' markups move with exchange rates. `job.run` has the steps."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Never

from ...lake.pandas_inputs import Frame
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions
from ...schemas.options import DEFAULT
from ..shared.context import Context
from .job import PricingToMarketResult, run

__all__ = ["PricingToMarketResult", "pricing_to_market", "run"]


def pricing_to_market(
    customs: Frame,
    exchange_rates: Frame,
    products: Frame | None = None,
    tariffs: Frame | None = None,
    *,
    preset: str = "recommended",
    seed: int = 0,
    controls: Sequence[str] = DEFAULT,
    macro_demand_controls: bool = DEFAULT,
    exclude_countries: Sequence[str | int] = DEFAULT,
    missing_rates: Literal["error", "drop"] = DEFAULT,
    eurozone: Literal["separate", "by_entry_year", "fixed_17"] = DEFAULT,
    currency_unions: Mapping[Any, Sequence[str | int]] = DEFAULT,
    rate_direction: Literal["exporter_per_destination", "destination_per_exporter"] = DEFAULT,
    home_country: str | int | None = DEFAULT,
    value_currency: str | int | None = DEFAULT,
    general_trade_flag: bool = DEFAULT,
    general_trade_modes: Sequence[str | int] = DEFAULT,
    price_change_filter: float = DEFAULT,
    unit_classes: Mapping[Any, Literal["high", "low"]] = DEFAULT,
    splits: Sequence[str | Sequence[str]] = DEFAULT,
    periods: Sequence[str | int | Sequence[int]] = DEFAULT,
    cluster: Literal["shock", "none", "destination_year", "destination", "firm"] | None = DEFAULT,
    comparisons: bool | None = DEFAULT,
    descriptives: bool = DEFAULT,
    frequency: Literal["year", "quarter", "month"] = DEFAULT,
    lags: int = DEFAULT,
    flow: Literal["export", "import"] = DEFAULT,
    home_currency: str | None = DEFAULT,
    tariff_column: str | None = DEFAULT,
    gross_error_factor: float = DEFAULT,
    joint_slopes: bool = DEFAULT,
    separate_redenominations: bool = DEFAULT,
    panel: bool = DEFAULT,
    **unknown: Never,
) -> PricingToMarketResult:
    """Estimates how markups move with exchange rates, and the cross-market demand elasticity.

    This is the trade pattern sequential fixed effects estimator (TPSFE). Let p be the log price
    of firm f's product i in destination d and year t, and e the log of the exporter's currency
    per unit of the destination's. Each loses its mean over the firm-product's destinations in the
    year, which removes marginal cost (equation 1), and then its mean over the years in which the
    firm-product has the same set of destinations (2). On what is left, written p̈ and ë,

        p̈[f,i,d,t] = β ë[f,i,d,t] + u[f,i,d,t]    (3)

    and β is the markup elasticity, if marginal cost does not differ by destination. The demand
    elasticity is the slope of quantity on price, demeaned alike, with ë as the instrument (4, 5).
    The model `pass_through` regresses the change in p between a firm-product-destination's
    consecutive prices on the change in e, and so keeps the response of marginal cost.

    Args:
        customs: Exports, with firm_id, product, country, year, value and quantity. It may have
            month or date, flow, unit, trade_mode, ownership, currency and any column to split by.
        exchange_rates: With country, year or date, rate and any controls. It may have month, and
            the destination's currency.
        products: Classes to split by, for each product or six-digit code.
        tariffs: With country, year and output_tariff, as a fraction. It may have month, and
            product or industry. It adds the regressor `log_tariff`.
        preset: `recommended`, or `paper`, which leaves out the US and Hong Kong, merges 17
            eurozone countries, sets `macro_demand_controls`, filters on price changes of 5%, and
            has robust errors and no screen, joint slopes or tariffs. It gives their values to the
            options that are left at `DEFAULT`.
        seed: Changes nothing here, since the estimator draws no random numbers.
        controls: Columns of `exchange_rates` to control for; cpi and real_gdp enter in logs.
        macro_demand_controls: With no `controls`, put whichever of cpi, real_gdp and import_share
            there are into the demand equations only.
        exclude_countries: Destinations to leave out.
        missing_rates: Whether a destination with no rate in any year is an `error` (the default).
        eurozone: Keep the euro's users `separate` (the default), merge each from the year it
            joined, or merge the 17 members of 2011 from 1999.
        currency_unions: Further destinations to merge: each union's name, and its members.
        rate_direction: How `rate` is quoted; `exporter_per_destination` by default.
        home_country: The exporting country, if rates are quoted against a third currency.
        value_currency: The country whose currency `value` is in, if not the exporter's.
        general_trade_flag: Treat a product sold in general trade and otherwise as two (default).
        general_trade_modes: The values of `trade_mode` that mean general trade.
        price_change_filter: Keep a price only if its log is this far from the last one kept.
        unit_classes: The differentiation of units, beyond or against the built-in ones.
        splits: Subsamples: period, differentiation, ownership, size, bec, rauch, country,
            invoicing, or any column of `customs` or `products`. An inner list, such as
            `["period", "size"]`, crosses them.
        periods: The ranges of the split `period`, such as `["2000-2005", "2006-2014"]`.
        cluster: `shock` (the default) allows for persistent shocks to destinations. `none` or None
            gives robust errors, and the others the usual clustered ones.
        comparisons: Also run the estimators of Table 12; by default, up to 500,000 rows.
        descriptives: Also give the classification, Tables 1 to 4 and `identifying_sample`.
        frequency: The panel's period, `year` by default. Finer rates are averaged in logs.
        lags: Lags of the rate: the terms `log_rate_lag1` and on, and `log_rate_cumulative`.
        flow: The records to use, `export` by default.
        home_currency: The reporting country's currency, for the split `invoicing`, if it does not
            follow from `home_country` or the data.
        tariff_column: The column of `tariffs` to use; None uses none.
        gross_error_factor: Drop a unit value this many times from its neighbours; 0 keeps all.
        joint_slopes: Take the slopes of a split that cuts across destinations from one regression.
        separate_redenominations: Treat a destination as two, before and after a change of currency.
        panel: Give the table `panel` (the default). The estimates do not depend on it.
        **unknown: Any other keyword is an error, which suggests the nearest option.

    Returns:
        The tables `estimates`, `panel` and `sample_flow` and, with `descriptives`,
        `classification`, `rauch`, `patterns`, `destinations`, `units` and `identifying_sample`.
        In `estimates`, β is model `tpsfe`, term `log_rate`, and the demand elasticity is model
        `cmde`, term `log_price`. Models that end in `_difference` compare a split's samples.
        A row's `status` is `ok`, or:

        - `not_identified`: no pattern with two destinations repeats, or demeaning leaves nothing
          of the term, as with pegged rates;
        - `weak_instrument`: the first-stage F of `cmde` is below 10;
        - `unbounded`: too few destinations or periods move the rate to give an interval;
        - `too_few_rows`: no degrees of freedom are left;
        - `too_few_clusters`: there is a single cluster;
        - `not_converged`: the fixed effects of a comparison could not be solved for.

    Raises:
        MarkuplakeError: If an option is unknown or invalid, a column is missing, a destination
            has no rate, no export is left, or the data pass a limit. The message gives the fix.

    References:
        Corsetti, Crowley, Han and Song (2023), "Markets and Markups: A New Empirical Framework
        and Evidence on Exporters from China", section 2.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> from markuplake.simulate.pricing_to_market import dataset
        >>> tables = dataset(scale=0.5).tables
        >>> customs = spark.createDataFrame(tables["customs"])
        >>> rates = spark.createDataFrame(tables["exchange_rates"])
        >>> result = markuplake.pricing_to_market(customs, rates, comparisons=False)
        >>> round(result.estimates.where("model = 'tpsfe'").first()["estimate"], 2)
        0.19
    """
    options = PricingToMarketOptions.from_arguments(locals())
    given = {"customs": customs, "exchange_rates": exchange_rates}
    tables, context = Context.with_tables(given | {"products": products, "tariffs": tariffs}, seed)
    return run(tables, options, context)
