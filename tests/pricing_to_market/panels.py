"""Random export panels, and the estimator written out the slow way to compare with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from markuplake.udfs.pricing_to_market import estimates
from markuplake.udfs.pricing_to_market.equations import Equations
from markuplake.udfs.pricing_to_market.export_cells import TIME, Markets, Places, Stage
from markuplake.udfs.pricing_to_market.first_pass import CELLS, CENSUS, CHANGES, FirstPass
from markuplake.udfs.pricing_to_market.samples import Samples
from markuplake.udfs.pricing_to_market.second_pass import SecondPass, slopes_in, without_errors
from markuplake.udfs.shared.blocks import add_up
from markuplake.udfs.shared.sample_flow import PASSED

COUNTRIES = ["BR", "DE", "FR", "JP"]


def random_trade(seed, firms=40, years=8):
    """Exports with holes, so that patterns come and go, and rates with two controls."""
    rng = np.random.default_rng(seed)
    rates = pd.MultiIndex.from_product(
        [COUNTRIES, range(2000, 2000 + years)], names=["country", "year"]
    ).to_frame(index=False)
    for name in ("rate", "cpi", "import_share"):
        rates[name] = rng.lognormal(0, 0.3, len(rates))
    varieties = pd.DataFrame({"firm_id": [f"f{i:02}" for i in range(firms)]}).merge(
        pd.DataFrame({"product": ["61091000", "72142000"], "unit": ["件", "千克"]}), how="cross"
    )
    rows = varieties.merge(rates, how="cross").sample(frac=0.7, random_state=seed).sort_index()
    price = rows["rate"] ** 0.3 * rng.lognormal(0, 0.1, len(rows))
    rows["quantity"] = (price / rows["rate"]) ** -2 * rng.lognormal(3, 0.5, len(rows))
    rows["value"] = price * rows["quantity"]
    return rows.drop(columns=["rate", "cpi", "import_share"]).reset_index(drop=True), rates


def with_effects(customs, rates):
    """The logs and the two fixed effects, from sets in pandas. Periods are `time` or years."""
    time = "time" if "time" in customs else "year"
    rows = customs.merge(rates, on=["country", time], suffixes=("", "_of_rate"))
    rows["fi"] = rows["firm_id"] + "/" + rows["product"]
    rows["fit"] = rows["fi"] + "/" + rows[time].astype(str)
    rows["pattern"] = rows.groupby("fit")["country"].transform(lambda c: "-".join(sorted(c)))
    rows["fidD"] = rows["fi"] + "/" + rows["country"] + "/" + rows["pattern"]
    block = rows.groupby(["fi", "pattern"])
    sizes = block["country"].transform("nunique"), block[time].transform("nunique")
    return rows.assign(
        identifying=(sizes[0] > 1) & (sizes[1] > 1),
        log_price=np.log(rows["value"] / rows["quantity"]),
        log_quantity=np.log(rows["quantity"]),
        log_rate=np.log(rows["rate"]),
        log_cpi=np.log(rows.get("cpi", 1.0)),
        weight=rows.groupby("fi")["value"].transform("sum"),
        market=rows["country"] + rows["year"].astype(str),
    )


def reference(formula, rows, **options):
    """pyfixest on the identifying rows, with no small-sample correction."""
    import pyfixest as pf  # slow to import, and other tests need only the panels

    options = {"vcov": "hetero", "ssc": pf.ssc(k_adj=False, G_adj=False)} | options
    demeaner = pf.MapDemeaner(fixef_tol=1e-13)
    return pf.feols(formula, rows[rows["identifying"]], demeaner=demeaner, **options)


def kernel_estimates(
    customs, rates, controls=(), split=None, cluster="shock", blocks=1, joint=True, factor=5
):
    """The yearly estimates by (model, sample, term), from the kernels with no Spark."""
    rates = rates.sort_values(["year", "country"])
    country, names = pd.factorize(rates["country"], sort=True)
    year, count = rates["year"].to_numpy(), len(rates)
    series = ["log_rate", *controls]
    values = np.log(rates[[name.removeprefix("log_") for name in series]].to_numpy().T)
    markets = Markets(list(names), country, year, np.ones(count), series, values, 0 * year)
    stage = np.full(count, Stage.HAS_CONTROLS)
    places = Places(list(names), country, year, year, stage, np.arange(count))
    samples = Samples(markets, [[split]] if split else [])
    labels = {split: split} if split not in (None, "country") else {}
    first_pass = FirstPass(places, samples, labels, 0.0, describe=False)

    records = customs.assign(**{PASSED: Stage.POSITIVE.value, TIME: customs["year"]})
    variety = customs.groupby(["firm_id", "product"]).ngroup()
    built = [first_pass.run(pa.table(rows)) for _, rows in records.groupby(variety % blocks)]
    cells, sums = [b.parts[CELLS] for b in built], add_up(pair for b in built for pair in b.sums)
    samples, _ = samples.with_slopes(sums[CENSUS], joint)
    equations = Equations(samples, tuple(controls), tuple(controls), cluster)
    second_pass = SecondPass(equations, sums[CHANGES].screen(markets, factor))

    def solve(kernel):
        sent = [keyed for block in cells for keyed in kernel.sums(block)]
        packed = pa.concat_tables(keyed.rows for keyed in sent if keyed.name == "regressions")
        return slopes_in(dict(kernel.solve({"regressions": packed})))

    slopes = solve(second_pass)
    if again := without_errors(slopes):
        slopes += solve(replace(second_pass, again=again))
    wanted = estimates.reported(slopes)
    if cluster == "shock":
        errors = estimates.shock_errors(wanted)
    else:
        sandwich = estimates.Sandwich.of(wanted, markets, cluster)
        rows = (pair for block in cells for pair in second_pass.rows(block))
        totals = (
            estimates.clustered(*(keyed.rows for keyed in sandwich.by_cluster(rows)))
            if cluster
            else sandwich.robust(rows)
        )
        errors = sandwich.errors(wanted, add_up(totals))
    return {(e.model, e.sample, e.term): e for e in estimates.estimate_rows(wanted, errors, 1)}


def by_key(estimates):
    return {(row["model"], row["sample"], row["term"]): row for row in estimates.collect()}
