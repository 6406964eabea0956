"""Users' own regressions."""

from markuplake.report.content import Section
from markuplake.report.source import Source

_ABOUT = (
    "The regressions defined in the config. Their tables have no one measure of value, so only the "
    "rule on the number of firms is applied to them."
)


def section(source: Source) -> Section:
    table = source.table("regressions_estimates")
    estimates = source.estimates(
        [row["sample"] for row in table.select("sample").distinct().collect()]
    )
    models = source.options["models"]
    blocks = [
        grid
        for number, (name, model) in enumerate(models.items(), 1)
        for grid in estimates.of(name).by_term(f"model_{number}", name, f"{model['formula']}.")
    ]
    statuses = source.statuses(table, "Coefficients")
    return Section("Your regressions", _ABOUT, [], [*blocks, statuses, estimates.listed()])
