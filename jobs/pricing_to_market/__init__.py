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
    year, which removes marginal cost, and then its mean over the years in which the firm-product
    has the same set of destinations. On what is left, written p̈ and ë,

        p̈[f,i,d,t] = β ë[f,i,d,t] + u[f,i,d,t]

    and β is the markup elasticity, if marginal cost does not differ by destination. The demand
    elasticity is the slope of quantity on price, demeaned alike, with ë as the instrument.
    The model `pass_through` regresses the change in p between a firm-product-destination's
    consecutive prices on the change in e, and so keeps the response of marginal cost.

    Args:
        customs: Exports, with firm_id, product, country, year, value and quantity. It may have
            month or date, flow, unit, trade_mode, ownership, currency and any column to split by.
        exchange_rates: With country, year or date, rate and any controls. It may have month, and
            the destination's currency.
        products: Classes to split by, for each product or six-digit code.
        tariffs: With country, year and output_tariff, as a fraction. It may have month, and
            product or industry. It adds the regressor `log_tariff`, the log of one plus the rate.
            If most rates are above 1, they are percentages. A country or good that it never lists
            has a steady tariff, and rows that lack only their period's are dropped.
        preset: `recommended`, or `paper`, which leaves out the US and Hong Kong, merges 17
            eurozone countries, sets `macro_demand_controls`, filters on price changes of 5%, and
            has robust errors and no screen, joint slopes or tariffs. It gives their values to the
            options that are left at `DEFAULT`.
        seed: Changes nothing here, since the estimator draws no random numbers.
        controls: Columns of `exchange_rates` to control for; cpi and real_gdp enter in logs.
        macro_demand_controls: With no `controls`, put whichever of cpi, real_gdp and import_share
            there are into the models `cmde` and `naive` only.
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
            gives robust errors, and the others the usual clustered ones. All of those are too
            narrow when destinations have lasting shocks.
        comparisons: Also estimate with simpler fixed effects, or in differences; by default, up to
            500,000 rows. These cluster by destination, or by period in a sample that has only one.
        descriptives: Also give the tables that describe exporters, products and trade patterns.
        frequency: The panel's period, `year` by default. A shorter one needs month or date in
            `customs`, and rates at least as fine. Finer rates are averaged in logs, and a yearly
            control stands for all of its periods.
        lags: Lags of the rate: the terms `log_rate_lag1` and on, and `log_rate_cumulative`.
            `cmde` takes all of them as instruments.
        flow: The records to use, `export` by default. For imports, country is the origin, and rate
            is still the home currency per unit of that country's.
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

        Its `diagnostics` may hold `effective_clusters`, the effective number of destinations;
        `modelled_shocks`, where too few of them were left for anything but an AR(1) model;
        `first_stage_f`; and for each lag the sum so far, as `cumulative`, `cumulative_low` and
        `cumulative_high`. Where the interval is a confidence set, `std_error` is its width / 3.92.

    Raises:
        MarkuplakeError: If an option is unknown or invalid, a column is missing, a destination
            has no rate, no export is left, or one firm's product has over 10 million records.
            The message gives the fix.

    Notes:
        A product sold under another unit counts as another product. Rows without a rate, lag or
        control go before patterns form. A currency union takes the rate and controls listed under
        its name, or else those of its first member that has a rate.

        The limit for gross errors widens to 4.5 standard deviations of the changes in price, where
        those are large. Prices are first cleared of inflation and of their average response to the
        rate. A redenomination is a jump by a factor of 5 in a rate with no matching move in cpi
        (1.5 on taking up the euro), or in three quarters of a destination's or a period's prices.

        Splits may make up to 20,000 samples, named like `period=2006-2014, size=large`. Those that
        differ in one column are compared: all pairs of up to 8, and up to 300 each against the
        largest. Past 1,000 joint slopes with their lags, each sample has only its own rows, as
        `cmde` and `naive` always do. A spell of `pass_through` is in the sample of its last price.
        Where the records of one row differ in a class, the largest decides. The classes are:

        - `differentiation`: from `products`, or else from the unit. A count (台, 件, u, pairs) is
          high, and a mass, length or volume (千克, kg, m2) is low.
        - `ownership`: registration types become state, foreign_invested, private or other. Any
          other value is its own class.
        - `size`: the firm's tercile by revenue from the product in the year.
        - `invoicing`: producer, local or vehicle. `customs.currency` may hold those words or ISO
          4217 codes. A partner's currency is known from the code's first two letters, from built-in
          lists of shared currencies, or from `exchange_rates.currency`. Home's is `home_currency`,
          that of `home_country`, or the invoiced one against which no rate moves. A currency that
          both sides use counts as home's.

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
