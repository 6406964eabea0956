"""What a simulator hands to `markuplake simulate` and the demo."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Dataset:
    """Returned by `markuplake.simulate.<job>.dataset(scale, seed, flaws)`."""

    tables: Mapping[str, pd.DataFrame]
    """Input tables by name."""
    options: Mapping[str, Any]
    """The job's options, as they would stand in a config file."""
    truth: Mapping[tuple[str, str, str], float]
    """The true value of an estimate, by its model, sample and term."""
