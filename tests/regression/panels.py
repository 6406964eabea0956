"""An unbalanced panel with singletons, and pyfixest's answer on it."""

import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest

from markuplake.udfs.stats.regression import Regression, regress_arrays


def panel(seed=0, rows=3000, firms=700):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "firm": rng.integers(firms, size=rows),
            "year": rng.integers(2000, 2010, size=rows),
            "product": np.minimum(rng.geometric(0.03, size=rows), 400),
            "w": rng.uniform(0.5, 3, size=rows),
            "z1": rng.normal(size=rows),
            "z2": rng.normal(size=rows),
        }
    )
    frame["sector"] = frame["firm"] % 17
    shock = rng.normal(size=rows) * (1 + frame["z1"].abs())
    frame["x"] = 50 + rng.normal(size=rows) + np.sin(frame["firm"]) + frame["year"] % 3
    frame["p"] = frame["z1"] + 0.5 * frame["z2"] + 0.4 * shock + rng.normal(size=rows)
    frame["y"] = 0.7 * frame["x"] - 1.2 * frame["p"] + np.cos(frame["product"]) + shock
    return frame


def accounts(seed=0, firms=60, years=10):
    """A balanced panel, and the generator to add to it."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    frame = pd.DataFrame({"firm_id": firm + 1, "year": year + 2001})
    frame["x"], frame["z"], frame["noise"] = rng.normal(size=(3, len(frame)))
    return frame, rng


def fit(frame, formula, **options):
    return regress_arrays(frame, Regression.parse(formula, **options))


def feols(frame, formula, errors="robust", cluster=(), weight=None):
    vcov = {"CRV1": "+".join(cluster)} if cluster else {"robust": "hetero", "iid": "iid"}[errors]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-13)
        return pyfixest.feols(formula, frame, vcov=vcov, weights=weight, demeaner=demeaner)


def assert_matches_pyfixest(fit, frame, formula, **options):
    peer = feols(frame, formula, **options)
    expected = peer.tidy().rename(index={"Intercept": "intercept"})
    assert fit.n_identifying == peer._N
    assert set(fit.terms) == set(expected.index)
    for row in fit.estimates("m"):
        wanted = expected.loc[row.term]
        assert row.status == "ok"
        assert row.estimate == pytest.approx(wanted["Estimate"], abs=1e-8)
        assert row.std_error == pytest.approx(wanted["Std. Error"], rel=1e-6)
        assert row.ci_low == pytest.approx(wanted["2.5%"], abs=1e-6)
        assert row.p_value == pytest.approx(wanted["Pr(>|t|)"], abs=1e-6)
    return peer
