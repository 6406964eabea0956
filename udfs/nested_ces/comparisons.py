"""The pass over whole firms that compares each with its markets."""

import numpy as np
import pyarrow as pa

from ...schemas.estimates import POOLED
from ...schemas.statuses import OK
from ..shared.blocks import Block
from ..shared.grouping import hashes, mixed
from ..stats.regression import stream
from . import decomposition
from .firm_blocks import Firms
from .residuals import Model

DECOMPOSITION = "decomposition"


def compared_block(firms: Firms, model: Model, lag: int) -> Block:
    """The sums of the decomposition, and the rows for the regression of section VIII.A."""
    rows = model.recover(firms.panel)
    sums = decomposition.sums(rows, model.large_share, lag, len(model.groups))
    reliable = np.flatnonzero(rows["residual_status"] == OK)
    cluster = (mixed(hashes(firms.ids)) + firms.group)[rows["firm"].to_numpy()[reliable]]
    shares = (
        rows[f"{kind}_output_share"].to_numpy()[reliable] for kind in ("conventional", "real")
    )
    columns = [pa.repeat(POOLED, len(reliable)), *shares, cluster]
    regression = stream.surveyed(pa.table(columns, ["sample", "v0", "v1", "c0"]))
    return Block(regression.parts, [*regression.sums, *(((DECOMPOSITION, k), v) for k, v in sums)])
