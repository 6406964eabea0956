"""Year effects and the correction for exit, and the tests that say whether a sector needs them."""

import numpy as np
import pandas as pd
from scipy import special

from ...schemas.jobs.production import TARIFFS
from ..shared.grouping import Flags, Floats
from ..stats import probit
from ..stats.panels import Lag
from .regressors import (
    Projection,
    Variables,
    lag_pairs,
    lagged_logs,
    log_inputs,
    orthonormal,
    polynomial,
    side_by_side,
    standardised,
    symmetric_inverse,
    year_indicators,
)
from .specification import FirmLevel, Method, SectorFit

FEWEST_TRANSITIONS = 10
"""Of each outcome, for a selection probit to be fitted. A choice, not from the paper."""
NEEDED = 0.001
"""The level at which a correction turns itself on."""
_EXACT = 1e-16  # a residual with this share of the outcome's variance is rounding error


class Corrections:
    """What the first stage and the law of motion hold besides productivity.

    A bootstrap replication passes the full sample's fit as `start`, and keeps to its choices.
    """

    def __init__(
        self,
        sample: pd.DataFrame,
        spec: Method,
        start: SectorFit | None,
        stays: Flags | None = None,
    ) -> None:
        """`stays` marks the rows whose firm survives; by default, those in next year's sample."""
        self.now, self.before = lag_pairs(sample)
        if stays is None:
            stays = np.bincount(self.before, minlength=len(sample)) > 0
        prices = ["log_price"] if "log_price" in sample else []
        names = dict.fromkeys(filter(None, (*spec.roles.inputs, spec.roles.proxy, *prices)))
        logs = sample[[spec.roles.column(name) for name in names]].to_numpy(float)
        controls = [*spec.roles.controls, *(TARIFFS if prices else ())]
        continuous, indicators = Variables(sample, spec.roles).split(controls)
        known = np.hstack([polynomial(np.hstack([logs, continuous]), 2), indicators])
        years, exit = spec.year_effects, spec.exit_correction
        if start is not None:
            years, exit = (
                name in start.diagnostics for name in ("year_effects", "exit_correction")
            )

        self.years = year_indicators(sample)
        """The first stage's year indicators: no columns if there are no year effects."""
        if not (self._years_matter(sample, spec, known) if years is None else years):
            self.years = self.years[:, :0]
        self._probit: tuple[Floats, Floats, Floats, Floats] | None = None
        if exit is not False:
            self._fit_survival(sample, spec, known, stays.astype(float), exit is None)
        used = {"year_effects": self.years.size, "exit_correction": self._probit}
        self.diagnostics = {name: 1.0 for name, found in used.items() if found}
        self.left_out = ["the exit correction"] if exit and not self._probit else []
        self._years_now = np.asfortranarray(self.years[self.now, 1:])  # the first has no lag

    def shifters(self, times: Floats | None = None) -> Floats:
        """For each pair of years: year indicators, and the inverse Mills ratio of survival.

        If the innovation is normal, that ratio is its mean among survivors (Olley and Pakes, 1996).
        """
        if self._probit is None:
            return self._years_now
        index, design, score, influence = self._probit
        if times is not None:
            # One Newton step from the full sample's probit is as good as many (Andrews, 2002).
            index = index + design @ (((times - 1) * score) @ influence)
        return np.vstack([self._years_now.T, mills(index)]).T

    def _years_matter(self, sample: pd.DataFrame, spec: Method, known: Floats) -> bool:
        """Whether years explain output given this year's inputs, or given last year's."""
        output, now = sample["output"].to_numpy(), self.now
        variables = Variables(sample, spec.roles)
        current = np.hstack([known, variables.matrix(spec.roles.named)])
        if explains(self.years, output, current)[1] < NEEDED:
            return True
        if not len(now):
            return False
        state = log_inputs(sample, spec.roles)[:, np.isin(spec.roles.inputs, spec.roles.state)]
        named = variables.named_instruments(now, self.before)
        earlier = side_by_side(len(now), known[self.before], state[now], named)
        return explains(self.years[now], output[now], earlier)[1] < NEEDED

    def _fit_survival(
        self, sample: pd.DataFrame, spec: Method, known: Floats, stays: Floats, only_if_needed: bool
    ) -> None:
        """A probit for survival, where there is a next year."""
        year = sample["year"].to_numpy()
        seen = np.isin(year + 1, year)
        if min(stays.sum(), seen.sum() - stays.sum()) < FEWEST_TRANSITIONS:
            return
        years = year_indicators(sample)[seen]
        if only_if_needed and explains(known[seen], stays[seen], years)[1] >= NEEDED:
            return
        regressors = np.hstack([known, self.years])
        if isinstance(spec, FirmLevel) and spec.has_second_lags:
            # The ratio makes an instrument valid among survivors only if the probit has seen it.
            lag = Lag(sample["firm"].to_numpy(), year)
            regressors = np.column_stack(
                [regressors, lagged_logs(sample, spec.roles, lag), lag.found]
            )
            if spec.method == "dynamic_panel" and spec.extended_moments:  # which has no proxy
                regressors = np.hstack([regressors, standardised(sample[["output"]].to_numpy())])
        chance = probit.predict(stays, regressors, seen)
        index = special.ndtri(chance.clip(1e-15, 1 - 1e-15))
        sign, design = 2 * stays - 1, np.column_stack([np.ones(len(year)), regressors])
        ratio = mills(sign * index) * seen
        information = design.T * (ratio * (ratio + sign * index)) @ design
        influence = design @ symmetric_inverse(information + np.eye(len(information)))
        self._probit = index[self.before], design[self.before], sign * ratio, influence


def mills(index: Floats) -> Floats:
    """The inverse Mills ratio: the mean of a standard normal variable above `-index`."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def explains(tested: Floats, outcome: Floats, known: Floats) -> tuple[float, float]:
    """Whether `tested` explains the outcome beyond `known`: the chi-squared and its p-value.

    It is a score test that is robust to heteroskedasticity.
    """
    given = Projection(known)
    residual, basis = given.net(outcome), orthonormal(tested, beyond=given.basis.T)
    if not basis.size or residual.var() <= _EXACT * outcome.var():
        return 0.0, 1.0
    scores = basis * residual[:, None]
    total = scores.sum(axis=0)
    statistic = total @ symmetric_inverse(scores.T @ scores, 1e-11) @ total
    return float(statistic), float(special.chdtrc(len(total), statistic))
