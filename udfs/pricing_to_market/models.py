"""The paper's equations 3 to 6, solved on a sample's sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.estimates import Estimate
from ..stats.regression import Equation, Errors, Meat, Solution, Solved, noise_floor
from .markets import PRICE, QUANTITY, RATE
from .samples import PLAIN, WEIGHTED, Sums


@dataclass(frozen=True)
class Models:
    variables: Sequence[str]
    price_controls: tuple[str, ...]
    demand_controls: tuple[str, ...]
    cluster: str | None

    @property
    def equations(self) -> dict[str, Equation]:
        return {
            "tpsfe": Equation(PRICE, (RATE, *self.price_controls)),
            "cmde": Equation(QUANTITY, self.demand_controls, (PRICE,), (RATE,)),
            "naive": Equation(QUANTITY, (PRICE, *self.demand_controls)),
        }

    def solve(self, sums: Mapping[str, Sums]) -> dict[str, Solved]:
        """Two solutions a sample, under the names that `samples.withins` gives their residuals."""
        equations, shift = list(self.equations.values()), np.zeros(len(self.variables))
        return {
            prefix + sample: Solved.of(
                equations,
                self.variables,
                moments,
                noise_floor(moments, shift),
                shift,
                self._nested(total),
            )
            for sample, total in sums.items()
            for prefix, moments in ((PLAIN, total.plain), (WEIGHTED, total.weighted))
        }

    def estimates(
        self,
        sums: Mapping[str, Sums],
        solved: Mapping[str, Solved],
        meats: Mapping[str, Sequence[Meat]],
    ) -> list[Estimate]:
        errors: Errors = "cluster" if self.cluster else "robust"
        wanted = [(model, PLAIN, equation) for model, equation in self.equations.items()]
        wanted.append(("tpsfe_weighted", WEIGHTED, self.equations["tpsfe"]))
        return [
            estimate
            for model, prefix, equation in wanted
            for sample in sorted(sums)
            for estimate in solved[prefix + sample]
            .fit(equation, errors, meats.get(prefix + sample, ()), sums[sample].n_obs)
            .estimates(model, sample)
        ]

    def _nested(self, sums: Sums) -> int:
        """The fixed effects that lie inside clusters, and so cost no degrees of freedom."""
        outside = {"firm": 1, "destination": sums.variety_years}
        return sums.plain.absorbed - outside.get(self.cluster or "", sums.plain.absorbed)


def solutions(solved: Mapping[str, Solved]) -> dict[str, list[Solution]]:
    """The solutions of the samples that have residuals."""
    return {name: sample.solutions for name, sample in solved.items() if sample.moments.rows}
