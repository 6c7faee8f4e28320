"""cov_type="jackknife_leverage", and the size that the design predicts for the plain jackknife."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import assert_close, clustered, quietly
from scipy import stats

import mwcr_dask as mwcr
from mwcr_dask.design.clusters import Clusters, Sampling
from mwcr_dask.design.design import Design, orthonormalise
from mwcr_dask.models.catalogue import model_named
from mwcr_dask.variances.leverage import jackknife_reference, joint_reference

R = json.loads((Path(__file__).parent / "fixtures" / "leverage.json").read_text())


def litters(formula="weight ~ Treatment + sex + Lsize", **options):
    options = {"groups": "Litter", "cov_type": "jackknife_leverage", "seed": 1} | options
    return mwcr.fit(formula, "example:litters", **options)


def test_degrees_of_freedom_agree_with_clubsandwich():
    result = litters(method="gee")
    assert_close(result.tidy()["df"], R["single"], 1e-4)
    assert result.wald_test("Treatment").df_denom == pytest.approx(R["treatment"], rel=1e-4)
    assert result.wald_test(np.eye(5)[1:]).df_denom == pytest.approx(R["all"], rel=1e-4)


@pytest.mark.parametrize("method", ["resampling", "closed_form"])
def test_intervals_and_tests_match_the_p_value(method):
    result = litters(method=method)
    table = result.tidy().set_index("term")
    assert_close(result.pvalues, result.with_cov_type("jackknife").tidy()["p_value_leverage"])
    assert_close(result.pvalues, 2 * stats.t.sf(abs(result.params / result.bse), table["df"]))
    assert_close(np.diag(result.cov_params()), result.bse**2)
    for at, (term, row) in enumerate(table.iloc[1:].iterrows(), 1):
        test = result.wald_test(np.eye(5)[at : at + 1])
        assert (test.pvalue, test.df_denom) == pytest.approx((row["p_value"], row["df"]))
        assert abs(result.conf_int(row["p_value"]).loc[term]).min() < 1e-7


def test_a_contrast_is_tested_as_the_coefficient_that_it_could_be():
    contrast = litters(method="closed_form").wald_test("Treatment[T.High] = Treatment[T.Low]")
    recoded = litters("weight ~ relevel(Treatment, 'Low') + sex + Lsize", method="closed_form")
    assert contrast.pvalue == pytest.approx(recoded.pvalues.filter(like="High").item())


def test_the_predicted_size_is_that_of_a_simulation():
    random = np.random.default_rng(0)
    n = 40
    x = np.column_stack([np.ones(n), np.exp(1.3 * random.normal(size=n))])
    clusters = Clusters(np.arange(n + 1), np.arange(n))
    design = Design(orthonormalise("ab", x.copy("F")), clusters, random.normal(size=n))
    found = jackknife_reference(model_named("gaussian").solve(design, Sampling.of(clusters, 1)))

    y, reach = random.normal(size=(100_000, n)), np.linalg.pinv(x)
    hat = x @ reach
    changes = (y - y @ hat) * reach[1] / (1 - np.diag(hat))
    t = y @ reach[1] / np.sqrt((changes**2).sum(axis=1) * (n - 1) / n)
    assert found.sizes[1] == pytest.approx((abs(t) > stats.t.ppf(0.975, n - 1)).mean(), abs=0.003)
    assert found.matched_sizes(n)[1] > found.sizes[1] + 0.01


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("alone", range(0, 24, 2))
def test_a_term_of_one_cluster_has_one_degree_of_freedom_however_it_rounds(alone):
    data = clustered("gaussian", n=40)
    data = data.assign(a=(data["id"] == alone) * 1.0, b=(data["id"] == alone + 1) * 1.0)
    options = {"groups": "id", "method": "closed_form", "cov_type": "jackknife_leverage"}
    result = quietly(mwcr.fit, "y ~ x + a + b", data, **options)
    solution = result._state.data.closed_forms().solution(1)
    assert jackknife_reference(solution).freedom[2:].tolist() == [1, 1]
    assert [joint_reference(solution, np.eye(4)[at:])[0] for at in (3, 2)] == [1, 2]
