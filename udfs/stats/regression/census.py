"""What a first look at a sample's rows tells: their number, means and fixed effects' levels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...shared.blocks import Additive
from ...shared.grouping import Floats, Ints

FIRST_LOOK = 1024


@dataclass(frozen=True)
class Levels:
    """For each fixed effect, its lowest keys in order: all of them, unless there are `most`."""

    keys: list[Ints]
    most: int

    @classmethod
    def of(cls, effects: Ints, most: int) -> "Levels":
        return cls([np.sort(pd.unique(keys))[:most].copy() for keys in effects], most)

    def __add__(self, other: "Levels") -> "Levels":
        pairs = zip(self.keys, other.keys, strict=True)
        return Levels([np.union1d(*pair)[: self.most] for pair in pairs], self.most)

    def is_whole(self, effect: int) -> bool:
        return len(self.keys[effect]) < self.most

    def count(self, effect: int) -> float:
        """Keys are hashes, so the share of their range that the lowest take gives their number."""
        keys = self.keys[effect]
        if self.is_whole(effect):
            return len(keys)
        return max(self.most, (self.most - 1) / (float(keys[-1]) / 2**64 + 0.5))


@dataclass(frozen=True)
class Census(Additive):
    rows: int
    sums: Floats
    levels: Levels
