import pickle
from functools import partial

import numpy as np
import pytest

from markuplake.simulate.network import calibrate, random_economy
from markuplake.udfs.network.economy import Elasticities
from markuplake.udfs.network.input_demand import Guess, PurchaseBlock

from .arrays import observe, true_vector


@pytest.mark.parametrize("discriminating", [False, True])
def test_small_blocks_that_have_been_pickled_add_up_to_one_whole_block(discriminating):
    economy = random_economy(150, 800, sectors=3)
    data, rng = observe(economy, calibrate(economy)), np.random.default_rng(0)
    known = Elasticities.from_vector(true_vector(economy), cournot=False)
    build = partial(PurchaseBlock, firms=data.firms, elasticities=known)
    guess = Guess(rng.normal(0.3, 0.1, 150), rng.lognormal(0, 0.1, 150), 0.1, discriminating)

    def kernel(block):
        return [block.sales_times(guess.spending), block.old_cost(), block.respond(guess)]

    whole = data.store().arrange("buyer", build)(kernel)
    small = data.store(40).arrange("buyer", lambda *run: pickle.loads(pickle.dumps(build(*run))))
    (blocks,) = small(lambda block: [np.ones(1)])
    assert blocks > 10
    for found, expected in zip(small(kernel), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
    weighted = data.links.value * guess.spending[data.links.buyer]
    np.testing.assert_allclose(whole[0][0], np.bincount(data.links.seller, weighted, 150))


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    economy = random_economy(150, 800, sectors=3)
    data = observe(economy, calibrate(economy))
    known = Elasticities.from_vector(true_vector(economy), cournot=False)
    build = partial(PurchaseBlock, firms=data.firms, elasticities=known)
    guess = Guess(np.random.default_rng(0).normal(0.3, 0.1, 150), np.ones(150), 0.1, True)

    def sums(threads):
        monkeypatch.setattr("markuplake.udfs.network.link_passes.THREADS", threads)
        return data.store(20).arrange("buyer", build)(lambda block: [block.respond(guess)])

    np.testing.assert_array_equal(sums(1), sums(4))
