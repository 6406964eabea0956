"""The steps of a regression, whether its rows are in one array or spread over a cluster."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ....schemas.statuses import NOT_CONVERGED
from .absorb import Absorber, Tally
from .fit import Fit, Solved
from .model import Regression
from .sandwich import Meat
from .solve import Solution, noise_floor


class Passes(Protocol):
    """The two kinds of pass over the rows. Each serves the samples that it is given."""

    def tally(self, absorbers: Mapping[str, Absorber]) -> Mapping[str, Tally]: ...

    def meats(
        self, absorbers: Mapping[str, Absorber], solutions: Mapping[str, Sequence[Solution]]
    ) -> Mapping[str, Sequence[Meat]]: ...


def fit_samples(
    regression: Regression,
    absorbers: Mapping[str, Absorber],
    n_obs: Mapping[str, int],
    over: Passes,
) -> dict[str, Fit]:
    absorbers = dict(absorbers)
    tallies: dict[str, Tally] = {}
    pending = absorbers
    # Dropping a singleton can make another, so samples that lose a level are tallied again.
    while pending:
        tallies |= over.tally(pending)
        stricter = {name: absorbers[name].without_singletons(tallies[name]) for name in pending}
        pending = {name: absorber for name, absorber in stricter.items() if absorber}
        absorbers |= pending

    equation = regression.equation
    fits: dict[str, Fit] = {}
    solved: dict[str, Solved] = {}
    for name, tally in tallies.items():
        absorber, moments, converged = absorbers[name].solve(tally)
        if not converged:
            fits[name] = Fit.failed(equation.terms, NOT_CONVERGED, n_obs[name], moments.rows)
            continue
        absorbers[name] = absorber
        floor = noise_floor(moments, absorber.shift, np.diag(tally.moments.cross))
        solved[name] = Solved.of(
            [equation], regression.variables, moments, floor, absorber.shift, absorber.nested(tally)
        )

    solutions = {name: sample.solutions for name, sample in solved.items() if sample.moments.rows}
    meats = over.meats(absorbers, solutions) if solutions and regression.errors != "iid" else {}
    for name, sample in solved.items():
        fits[name] = sample.fit(equation, regression.errors, meats.get(name, ()), n_obs[name])
    return fits
