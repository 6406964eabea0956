"""The test of the discount, the price index and the check of the mix, without Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from markuplake.schemas.jobs.bundling import GROUP_KEYS
from markuplake.udfs.bundling.purchases import monthly_purchases

from .invoices import frame, sale

GOOD_OF = {"847130": 0, "847141": 0, "847180": 1}


def purchases(lines, n_goods=2, pool_keys=GROUP_KEYS, fixed_weights=True):
    if "good" not in lines:
        lines = lines.assign(good=lines["product"].map(GOOD_OF))
    table = pa.Table.from_pandas(lines.assign(market=np.nan), preserve_index=False)
    return monthly_purchases(table, n_goods, pool_keys, fixed_weights, 0.01)


def shoppers(firms=100, buyers=60, goods=2, loyalty=0.0, seed=0):
    """Buyers with lasting tastes, at prices that move by month. Nobody gives a discount yet."""
    rng = np.random.default_rng(seed)
    lasting = rng.normal(size=(firms, 1, buyers, goods))
    taste = loyalty * lasting + (1 - loyalty**2) ** 0.5 * rng.normal(
        size=(firms, 12, buyers, goods)
    )
    log_price = rng.normal(0, 0.12, (firms, 12, 1, goods))
    bought = taste > 0.5 + 2 * log_price
    firm, month, buyer, good = np.nonzero(bought)
    keys = {"firm_id": firm, "country": "US", "year": 2004, "month": month + 1, "buyer_id": buyer}
    return pd.DataFrame(keys | {"product": good, "good": good}).assign(
        value=100 * np.exp(log_price[firm, month, 0, good]),
        quantity=1.0,
        basket=(bought @ 2 ** np.arange(goods))[firm, month, buyer],
        joint=bought.sum(axis=-1)[firm, month, buyer] > 1,
        appetite=lasting.mean(axis=-1)[firm, 0, buyer],
    )


def noise(lines, size, *by):
    level = lines.groupby(list(by)).ngroup().to_numpy() if by else np.arange(len(lines))
    return np.random.default_rng(1).lognormal(0, size, len(lines))[level]


def firms_of(lines, factor, **options):
    lines = lines.assign(value=lines["value"] * factor)
    return purchases(lines, **options).drop_duplicates("firm_id")


def by_line(lines):
    return lines, noise(lines, 0.05)


def by_month(lines):
    return lines, noise(lines, 0.05, "firm_id", "month", "good", "joint")


def by_buyer(lines):
    return lines, noise(lines, 0.05) * np.exp(-0.05 * lines["appetite"])


def by_order_size(lines):
    size = noise(lines, 0.5)[::-1] * (1 + lines["joint"])
    return lines.assign(quantity=size), noise(lines, 0.05) * size**0.9


def by_code(lines):
    cheap = np.random.default_rng(2).random(len(lines)) < 0.3 + 0.4 * lines["joint"]
    return lines.assign(product=2 * lines["good"] + cheap), noise(lines, 0.05) * (1 - 0.3 * cheap)


@pytest.mark.parametrize("flaw", [by_line, by_month, by_buyer, by_order_size, by_code])
def test_plain_firms_are_not_called_bundlers_and_bundlers_are_found(flaw):
    lines, factor = flaw(shoppers(loyalty=0.9 * (flaw is by_buyer)))

    plain, bundlers = (firms_of(lines, factor * (1 - d * lines["joint"])) for d in (0, 0.1))

    assert plain["found"].mean() <= 0.1
    assert plain["ruled_out"].mean() >= 0.7
    assert bundlers["found"].mean() >= 0.95
    assert bundlers.eval("discount_ci_low < 0.1 < discount_ci_high").mean() >= 0.9


@pytest.mark.parametrize("buyers", [300, 25])
def test_cheaper_models_under_one_code_are_no_discount(buyers):
    lines = shoppers(30, buyers)
    _, factor = by_code(lines)
    firms = firms_of(lines, factor)
    assert firms["mean_discount"].quantile(0 if buyers == 300 else 0.5) > 0.1
    assert not firms["found"].any()
    assert not firms["ruled_out"].any()


def test_with_equal_months_the_interval_is_students():
    gaps = np.array([0.08, 0.15, 0.02, 0.11, 0.09])
    lines = frame(
        *(sale("F", month, ["A"], cpu=100) for month in range(1, 6)),
        *(sale("F", month, ["B"], gpu=50) for month in range(1, 6)),
        *(
            sale("F", month, ["C"], cpu=100 * np.exp(-gap), gpu=50 * np.exp(-gap))
            for month, gap in enumerate(gaps, start=1)
        ),
    )
    low, high = stats.ttest_1samp(gaps, 0).confidence_interval()

    firm = purchases(lines).iloc[0]

    assert firm["mean_discount"] == pytest.approx(1 - np.exp(-gaps.mean()))
    width = firm["discount_ci_high"] - firm["discount_ci_low"]
    assert width == pytest.approx((high - low) * np.exp(-gaps.mean()))


def test_the_gap_is_that_of_a_regression_with_effects_of_months_and_buyers():
    lines, factor = by_buyer(shoppers(1, 30, loyalty=0.5))
    lines = lines.assign(value=lines["value"] * factor)
    formula = "np.log(value) ~ joint + C(month) + C(buyer_id)"
    gaps = [smf.ols(formula, own).fit().params["joint[T.True]"] for _, own in lines.groupby("good")]
    alone = lines.query("not joint").groupby("good")["value"].mean()

    expected = np.average(1 - np.exp(gaps), weights=alone)
    assert purchases(lines)["mean_discount"][0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("size", "discount"), [(0, 0.02), (0.02, 0.2)])
def test_an_offer_in_two_months_is_found(size, discount):
    lines = shoppers(30, 200)
    offer = 1 - discount * lines["joint"] * (lines["month"] > 10)
    assert firms_of(lines, noise(lines, size) * offer)["found"].all()


def test_a_mistyped_line_is_no_offer():
    lines = shoppers(100)
    mistyped = lines["joint"] & (noise(lines, 1) > 15)
    assert mistyped.sum() > 30
    assert not firms_of(lines, 1 - 0.9 * mistyped)["found"].any()


def test_of_three_goods_a_discount_on_one_basket_is_found():
    lines = shoppers(30, 200, goods=3)
    on_all = 1 - 0.08 * (lines["basket"] == 7) * (lines["firm_id"] % 2)
    firms = firms_of(lines, noise(lines, 0.03) * on_all, n_goods=3)
    assert firms["found"].tolist() == [False, True] * 15
    np.testing.assert_allclose(firms["mean_discount"][1::2], 0.08, atol=0.015)


MODELS = frame(
    sale("F", 1, quantity=9, cpu=10), sale("F", 1, quantity=1, cpu2=30),
    sale("F", 2, quantity=1, cpu=10), sale("F", 2, quantity=5, cpu2=30),
    sale("F", 3, quantity=2, cpu=12), sale("F", 3, quantity=2, cpu2=36),
    sale("F", 4, quantity=4, cpu2=15),
)  # fmt: skip


def test_the_index_keeps_the_years_weights_and_fills_in_a_missing_code():
    # Each code sold 12 units.
    assert purchases(MODELS)["seen_0"].tolist() == pytest.approx([20, 20, 24, 10])
    unit_values = purchases(MODELS, fixed_weights=False)
    assert unit_values["seen_0"].tolist() == pytest.approx([12, 160 / 6, 24, 15])


def test_pooled_years_share_their_weights():
    years = MODELS.assign(year=np.where(MODELS["month"] == 1, 2003, 2004))
    pooled = purchases(years, pool_keys=("firm_id", "country"))
    assert pooled["seen_0"].tolist() == pytest.approx([20, 20, 24, 10])


def test_a_new_model_is_no_change_of_price():
    lines = frame(sale("F", 1, cpu=10), sale("F", 2, cpu2=30))
    assert purchases(lines)["seen_0"].tolist() == pytest.approx([20, 20])


def test_a_unit_value_that_moves_only_with_the_codes_is_all_mix():
    lines = MODELS.query("month < 3")
    assert purchases(lines, fixed_weights=False)["mix_0"][0] == pytest.approx(1)
    assert purchases(MODELS)["mix_0"][0] == pytest.approx(0, abs=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(1e-3, 1e6))
def test_a_firms_result_ignores_row_order_other_firms_and_the_unit_of_money(seed, buyers, unit):
    lines, factor = by_code(shoppers(3, buyers, seed=seed))
    lines = lines.assign(value=lines["value"] * factor)
    last = lines[lines["firm_id"] == lines["firm_id"].max()]

    own = purchases(last.assign(value=last["value"] * unit).iloc[::-1])

    money = own.filter(regex="^(value|seen|within|paid)_").columns
    own[money] /= unit
    among = purchases(lines).tail(len(own)).reset_index(drop=True)
    pd.testing.assert_frame_equal(own, among, rtol=1e-5, atol=1e-6)
