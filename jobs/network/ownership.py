"""Which VAT ids make up one firm (online appendix 1.1)."""

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.inputs import OWNERSHIP
from ...schemas.jobs.network import VAT_IDS, NetworkOptions
from ...udfs.network.ownership import group_ids
from ..shared.context import Context
from ..shared.frames import conform, number, prepare, stack
from .columns import count_if, lookup, present, text
from .flow import Flow

TABLE = OWNERSHIP.name
_STEP = "ids grouped into firms"


@dataclass(frozen=True)
class Groups:
    table: DataFrame | None = None
    """vat_id, year and firm_id, for ids that share their firm. None without `ownership`."""
    rows: int = 0

    def to_firms(self, frame: DataFrame, column: str) -> DataFrame:
        """The frame with each VAT id in a column replaced by its firm in the row's year."""
        if self.table is None or not self.rows:
            return frame
        heads = self.table.select(
            F.col("vat_id").alias(column), "year", F.col("firm_id").alias("head")
        )
        joined = frame.join(lookup(heads, self.rows), [column, "year"], "left")
        return joined.withColumn(column, F.coalesce("head", column)).drop("head")


def group_vat_ids(
    ownership: DataFrame | None,
    accounts: DataFrame,
    options: NetworkOptions,
    flow: Flow,
    context: Context,
) -> Groups:
    """The graph of controlling stakes is small beside the invoices, and is solved in one task."""
    if ownership is None:
        flow.skip("firm_accounts", _STEP, "there is no ownership table, so each id is a firm")
        return Groups()
    stakes = _controlling_stakes(ownership, options.control_share, flow)
    ids = stakes.select(F.explode(F.array("firm_id", "parent_id")).alias("firm_id"))
    sales = accounts.select("firm_id", "year", "sales").join(ids, "firm_id", "left_semi")
    rows = stack([stakes.withColumn("stake", F.lit(True)), sales.withColumn("stake", F.lit(False))])
    similarity = options.name_similarity

    def group(both: pd.DataFrame) -> pd.DataFrame:
        return group_ids(both[both.stake], both[~both.stake], similarity)

    whole = context.group(rows).together().as_pandas()
    table = context.materialise(conform(whole.map(group, VAT_IDS.ddl), VAT_IDS))
    members, firms, largest = (
        table.groupBy("firm_id", "year")
        .agg(F.count("*").alias("ids"))
        .agg(F.coalesce(F.sum("ids"), F.lit(0)), F.count("*"), F.coalesce(F.max("ids"), F.lit(1)))
        .collect()[0]
    )
    note = f"{members:,} id-years form {firms:,} firm-years; the most ids in a firm is {largest:,}"
    flow.note(TABLE, _STEP, note)
    return Groups(table, members)


def _controlling_stakes(frame: DataFrame, control_share: float, flow: Flow) -> DataFrame:
    frame = prepare(frame, OWNERSHIP, ["share"])
    owners = ("parent_id", "foreign_parent_name")
    if not set(owners) & set(frame.columns):
        raise InputError(
            f"The table {TABLE} has neither parent_id nor foreign_parent_name, so its stakes have "
            f"no owner. Map one of them to its name in your file under inputs.{TABLE}.columns."
        )
    share, whole = F.col("share"), 100 if control_share > 1 else 1
    stakes = frame.select(
        *(text(frame, name).alias(name) for name in ("firm_id", *owners)),
        "year",
        number("share").alias("share"),
    )
    given, above_one = stakes.agg(count_if(share > 0), count_if(share > 1)).collect()[0]
    if whole == 1 and above_one > given / 2:
        raise InputError(
            f"Most stakes in {TABLE} are above 1, so they seem to be percentages. Set "
            f"jobs.network.control_share to {100 * control_share:g}, or divide them by 100."
        )
    if whole == 100 and given and not above_one:
        raise InputError(
            f"control_share is {control_share:g}, a percentage, but no stake in {TABLE} is above "
            f"1. Set jobs.network.control_share to {control_share / 100:g}."
        )
    rules = {
        "has an id and a year": present("firm_id", "year"),
        "names an owner": F.coalesce(*owners).isNotNull(),
        f"has a stake from 0 to {whole}": share.between(0, whole),
        f"has a stake of {control_share:g} or more": share >= control_share,
    }
    return flow.keep(stakes, TABLE, rules).drop("share")
