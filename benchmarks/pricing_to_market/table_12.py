"""Reproduces Table 12 of Corsetti, Crowley, Han and Song, and prints it beside theirs.

For TPSFE, the draws of a panel go through the job together, as the values of one split. The other
estimators are the job's formulas, fitted in this process because each draw is small.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from markuplake import pricing_to_market, spark_session
from markuplake.simulate.pricing_to_market import best_linear, economy
from markuplake.udfs.stats.regression import Regression, regress_arrays

DRAWS = 10
COLUMNS = ["ols", "ols with cost", "d+t", "s_difference", "fid+t", "fit+d", "tpsfe", "best linear"]
# Cells that cannot be read in our copy of the paper are None.
PAPER = {
    ("a", "all"): [1.36, 0.17, 1.50, 0.36, 0.35, 0.17, 0.15, 0.17],
    ("a", "high"): [1.51, 0.27, 1.51, 0.46, 0.45, 0.26, 0.27, 0.27],
    ("a", "low"): [1.21, 0.09, 1.21, 0.26, 0.26, 0.09, 0.09, 0.09],
    ("b", "all"): [1.36, 0.16, 1.53, 0.37, 0.36, 0.14, 0.16, 0.18],
    ("b", "high"): [1.48, 0.24, 1.49, 0.47, 0.46, 0.22, 0.28, 0.28],
    ("b", "low"): [1.23, 0.08, None, None, None, None, 0.09, 0.09],
    ("c", "all"): [2.24, 0.24, 0.91, 0.31, 0.17, 0.09, 0.13, 0.18],
    ("c", "high"): [2.11, 0.32, None, 0.40, 0.22, 0.13, 0.28, 0.27],
    ("c", "low"): [2.36, None, None, 0.23, None, None, 0.08, None],
}


EFFECTS = {
    "ols": "",
    "d+t": "| country + year",
    "fid+t": "| variety^country + year",
    "fit+d": "| variety^year + country",
    "s_difference": "",
    "s_difference+t": "| year",
}


def other_estimators(exports: pd.DataFrame) -> Iterator[tuple[str, float]]:
    yield "ols with cost", best_linear(exports, ("log_cost",))
    yield "best linear", best_linear(exports)
    rows = exports[["year", "log_rate"]].assign(
        variety=exports.groupby(["firm_id", "product"]).ngroup(),
        country=pd.factorize(exports["country"])[0],
        log_price=np.log(exports["value"] / exports["quantity"]),
    )
    changes = rows.assign(**rows.groupby(["variety", "country"])[["log_price", "log_rate"]].diff())
    for model, effects in EFFECTS.items():
        regression = Regression.parse(f"log_price ~ log_rate {effects}", errors="iid")
        fit = regress_arrays(changes if model.startswith("s_") else rows, regression)
        yield model, fit.coefficient("log_rate")


def one_panel(panel: str) -> pd.DataFrame:
    """The slope on the log rate, by draw, sample and estimator."""
    exports, rates, slopes = [], [], []
    for draw in range(DRAWS):
        rows, quoted = economy(panel, draw)
        for sample, part in [("all", rows), *rows.groupby("differentiation")]:
            slopes += [(draw, sample, *found) for found in other_estimators(part)]
        own = {name: f"{draw}/" + rows[name] for name in ("firm_id", "country")}
        exports.append(
            rows[["product", "year", "value", "quantity", "unit"]].assign(draw=draw, **own)
        )
        rates.append(quoted.assign(country=f"{draw}/" + quoted["country"]))

    frames = (spark_session().createDataFrame(pd.concat(parts)) for parts in (exports, rates))
    splits = ["draw", ["draw", "differentiation"]]
    result = pricing_to_market(*frames, splits=splits, comparisons=False, descriptives=False)
    for row in result.estimates.where("model = 'tpsfe' AND sample != 'all'").collect():
        labels = dict(part.split("=") for part in row["sample"].split(", "))
        sample = labels.get("differentiation", "all")
        slopes.append((int(labels["draw"]), sample, row["model"], row["estimate"]))
    return pd.DataFrame(slopes, columns=["draw", "sample", "model", "slope"])


def main() -> None:
    print("| Panel | Sample |", " | ".join(COLUMNS), "| s_difference+t |")
    print("|---" * (len(COLUMNS) + 3) + "|")
    for panel in "abc":
        slopes = one_panel(panel).groupby(["sample", "model"])["slope"].mean()
        for sample in ("all", "high", "low"):
            ours = slopes.loc[sample]
            cells = [
                f"{ours[model]:.3f} ({'–' if theirs is None else f'{theirs:.2f}'})"
                for model, theirs in zip(COLUMNS, PAPER[panel, sample], strict=True)
            ]
            more = [f"{ours['s_difference+t']:.3f}"]
            print(f"| ({panel}) | {sample} |", " | ".join(cells + more), "|", flush=True)


if __name__ == "__main__":
    main()
