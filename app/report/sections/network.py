"""The paper's elasticities, markups, counterfactuals and evidence on input shares."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.report.content import Figure, Grid, Section
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK, OTHER_YEAR

_ABOUT = (
    "A supplier charges more to buyers that depend on it. From the values of sales between firms, "
    "this gives a markup for each pair, and the effect of making firms charge one price. After "
    "Dhyne, Kikkawa and Magerman."
)
_ONE_PRICE_TO = {"uniform_all": "all their customers", "uniform_b2b": "the firms they supply"}
_POOLED_MODELS = ("counterfactuals", "markup_", "size_correlation", "persistence", "import_price")
_BOTH_SIDES = ("seller_id", "buyer_id")


def section(source: Source) -> Section:
    firms = source.table("network_firms").where(F.col("status") != OTHER_YEAR)
    sellers = firms.withColumn("value", F.col("sales"))
    passed = set(source.samples(sellers, F.col("sector")).cells["sample"])
    estimates = source.estimates(passed, _POOLED_MODELS)
    pairs = reliable(source.table("network_markups"), "value")
    levels = Levels.of(source, reliable(firms, "sales"), "sector")
    has_scenarios = "network_counterfactuals" in source.lake.names
    columns = {
        "Final demand (sigma)": ("elasticities", "sigma"),
        "Across sectors (rho)": ("elasticities", "rho"),
        "Labour and inputs (eta)": ("elasticities", "eta"),
        "Within the sector": ("elasticities", "sigma_sector"),
    }
    blocks: list[Grid | Figure] = [
        estimates.by_sample(
            "elasticities", "Elasticities of substitution", columns, heading="Sector"
        ),
        source.histogram("Markups between firms", pairs, F.col("markup"), "Markup", _BOTH_SIDES),
        source.binned_means(
            "Markups and the buyer's dependence",
            pairs,
            ("Seller's share of the buyer's purchases from its sector", F.col("input_share")),
            {"Markup": F.col("markup")},
            "Markup",
            firms=_BOTH_SIDES,
        ),
        levels.grid("Firms' average markups by sector", "Sector"),
        *([_counterfactuals(source)] if POOLED in passed and has_scenarios else []),
    ]
    model, term = estimates.rows["model"], estimates.rows["term"]
    evidence = model.str.match("markup_(ols|iv)_") & term.isin(["market_share", "input_share"])
    accounting = estimates.where(evidence & (estimates.rows["sample"] == "accounting"))
    blocks += accounting.by_term(
        "evidence", "Accounting markups on market shares and input shares", folded=True
    )
    blocks += [source.statuses(firms, "Firms"), estimates.listed()]
    return Section("Firm-to-firm trade", _ABOUT, [levels.sentence(), *_welfare(estimates)], blocks)


def _counterfactuals(source: Source) -> Grid:
    names = {
        "scenario": "Ban",
        "welfare": "Welfare",
        "real_wage": "Real wage",
        "income": "Income",
        "profit": "Profit",
        "status": "Status",
    }
    cells = to_pandas(source.table("network_counterfactuals").select(*names))
    note = "New over old: 1.02 is a gain of 2%."
    title = "If firms had to charge one price"
    return Grid(
        "network_counterfactuals", title, cells.sort_values("scenario").rename(columns=names), note
    )


def _welfare(estimates: Estimates) -> Iterator[str]:
    for row in estimates.of("counterfactuals").released.itertuples():
        premise = f"If firms had to charge one price to {_ONE_PRICE_TO[row.sample]}"
        if row.status == OK:
            verb = "rise" if row.estimate >= 1 else "fall"
            yield f"{premise}, welfare would {verb} by {abs(row.estimate - 1):.2%}."
        else:
            yield f"{premise}, the effect on welfare is in doubt: the status is {row.status}."
