"""The shared regression, for the estimators and stages that are linear."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...schemas.statuses import NOT_IDENTIFIED, OK, WEAK_INSTRUMENT
from ..stats.regression import Regression, regress_arrays
from .fit import SectorFit


def linear_fit(
    firm: np.ndarray,
    outcome: np.ndarray,
    terms: Mapping[str, np.ndarray],
    controls: np.ndarray,
    instruments: Mapping[str, np.ndarray] | None = None,
) -> SectorFit:
    """The coefficients of `terms`, clustered by firm. `instruments` are keyed by their term.

    The strength of the instruments is for the caller to judge.
    """
    instruments = instruments or {}
    label = {name: f"x{at}" for at, name in enumerate(terms)}
    exogenous = {label[name]: terms[name] for name in terms if name not in instruments}
    exogenous |= {f"c{at}": column for at, column in enumerate(controls.T)}
    endogenous = {label[name]: terms[name] for name in instruments}
    excluded = {f"z{at}": column for at, column in enumerate(instruments.values())}
    formula = "y ~ " + (" + ".join(exogenous) or "1")
    if instruments:
        formula += f" | {' + '.join(endogenous)} ~ {' + '.join(excluded)}"
    data = pd.DataFrame({"y": outcome, "firm": firm, **exogenous, **endogenous, **excluded})
    fit = regress_arrays(data, Regression.parse(formula, cluster=["firm"]))
    problems = {fit.status(term) for term in label.values()} - {OK, WEAK_INSTRUMENT}
    if fit.n_obs < 2 * len(fit.terms) or problems - {NOT_IDENTIFIED}:
        return SectorFit("too_few_observations")
    if problems:
        return SectorFit(NOT_IDENTIFIED)
    return SectorFit(
        OK,
        coefficients={name: fit.coefficient(term) for name, term in label.items()},
        std_errors={name: fit.std_error(term) for name, term in label.items()},
        n_identifying=fit.n_obs,
    )
