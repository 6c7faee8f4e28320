"""A fit in many blocks is the fit in one, and has the same bits on any number of cores."""

import threading

import dask
import numpy as np
import pytest
from samples import assert_close, clustered, quietly

import mwcr_dask as mwcr
from mwcr_dask import arrays, parallel
from mwcr_dask.variances import hat

FORMULA = "y ~ x + C(t) * z + bs(w, df=4)"


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"weights": "w", "per_cluster": 3, "corr": "exchangeable"}),
        ("binomial", {}),
        ("poisson", {"exposure": "w"}),
    ],
)
def test_blocks_and_cores_change_nothing(family, options, monkeypatch):
    data = clustered(family, n=300).assign(w=lambda rows: 1 + rows.index % 17)

    def fitted(cores):
        with dask.config.set(num_workers=cores):
            given = {"groups": "id", "family": family, "method": "closed_form"} | options
            result = quietly(mwcr.fit, FORMULA, data, cov_type="jackknife_leverage", **given)
        return result._state.info.data_fingerprint, result.params, result.bse, result.pvalues

    whole = fitted(1)
    for module in (parallel, hat):
        monkeypatch.setattr(module, "BLOCK_CELLS", 2**10)
    monkeypatch.setattr(parallel, "_LEAST_ROWS", 5)
    monkeypatch.setattr(arrays, "_CELLS_AT_ONCE", 2**13)
    one, three = fitted(1), fitted(3)
    assert whole[0] == one[0] == three[0]
    for at in (1, 2, 3):
        assert_close(one[at], whole[at], 1e-7)
        np.testing.assert_array_equal(one[at], three[at])


def test_blocks_overlap_and_keep_their_order_and_numpys_settings():
    both = threading.Barrier(2, timeout=20)

    def of_block(at):
        both.wait()
        return at, np.geterr()["over"]

    with parallel.using_threads(2), np.errstate(over="raise"):
        assert list(parallel.in_order(of_block, range(20))) == [(at, "raise") for at in range(20)]


@pytest.mark.parametrize("in_blocks", [False, True])
def test_an_error_comes_in_its_turn_and_ends_the_threads(in_blocks):
    def checked(at):
        if at == 30:
            raise ArithmeticError
        return at

    found, threads = [], set(threading.enumerate())
    function, blocks = (int, map(checked, range(999))) if in_blocks else (checked, range(999))
    with parallel.using_threads(3), pytest.raises(ArithmeticError):
        for value in parallel.in_order(function, blocks):
            found.append(value)
    assert found == list(range(30))
    assert set(threading.enumerate()) <= threads


def test_only_a_few_blocks_run_ahead_of_the_reader():
    begun = []
    with parallel.using_threads(3):
        for at, _ in enumerate(parallel.in_order(begun.append, range(500))):
            assert len(begun) <= at + 10
    assert sorted(begun) == list(range(500))
