"""A large closed form's kernels, against the algebra and against the fit in NumPy."""

import dask
import numpy as np
import pytest
from samples import assert_close, clustered, quietly

import mwcr_dask as mwcr
from mwcr_dask import parallel
from mwcr_dask.kernels import closed_form
from mwcr_dask.kernels.tracing.compiler import this_cpu
from mwcr_dask.variances import influence

RIDGE = 1e-6


@pytest.fixture(params=[(2, 4, 16), (5, 8, 32), (14, 4, 16)])
def terms(request, monkeypatch):
    p, lanes, registers = request.param
    cpu = this_cpu()._replace(lanes=lanes, registers=registers)
    monkeypatch.setattr(closed_form, "this_cpu", lambda: cpu)
    return p


def test_the_gram_matrix_of_some_rows(terms):
    random = np.random.default_rng(1)
    columns = np.asfortranarray(random.normal(size=(500, terms)))
    for rows in (slice(0, 3), slice(7, 500)):
        factors = random.random(rows.stop - rows.start)
        scaled = columns[rows] * factors[:, None]
        assert_close(closed_form.scaled_gram(columns, rows, factors), scaled.T @ scaled, 1e-13)


def test_the_changes_and_the_pulls_of_unequal_clusters(terms):
    random = np.random.default_rng(2)
    starts = np.cumsum([0, *random.integers(1, 60, 37)])
    roots = random.normal(size=(starts[-1], terms)) + 1
    whiten = np.tril(np.linalg.inv(np.linalg.cholesky(roots.T @ roots)))
    scores, contrasts = random.normal(size=(37, terms)), random.normal(size=(terms, terms))
    found = closed_form.leverages(roots, starts, whiten, scores, contrasts, RIDGE)

    hats = np.array([z.T @ z for z in np.split(roots @ whiten.T, starts[1:-1])])
    rest = np.eye(terms) - hats
    assert_close(found.changes, np.linalg.solve(rest, scores[..., None])[..., 0], 1e-12)
    w = np.linalg.solve(rest + RIDGE * np.eye(terms), contrasts.T)
    for at, (own, pulls) in enumerate(zip(w.T.mT, (hats @ w).T.mT, strict=True)):
        form = np.diag(np.vecdot(own, pulls)) - pulls @ pulls.T
        assert_close(found.trace[at], np.trace(form), 1e-11)
        assert_close(found.squares[at] + (found.products[at] ** 2).sum(), (form**2).sum(), 1e-11)


@pytest.mark.parametrize(
    ("family", "more", "options"),
    [
        ("gaussian", "", {"weights": "w", "per_cluster": 3, "corr": "exchangeable"}),
        ("gaussian", "+ I(id == 7)", {}),
        ("binomial", "", {"trials": "w"}),
        ("poisson", "", {"exposure": "w"}),
    ],
)
def test_a_fit_is_the_one_in_numpy_with_the_same_bits_on_any_cores(
    family, more, options, monkeypatch
):
    data = clustered(family, n=300).assign(w=lambda rows: 1 + rows.index % 17)
    monkeypatch.setattr(parallel, "BLOCK_CELLS", 2**9)
    monkeypatch.setattr(parallel, "_LEAST_ROWS", 5)

    def fitted(cores):
        with dask.config.set(num_workers=cores):
            given = {"groups": "id", "family": family, "method": "closed_form"} | options
            result = quietly(mwcr.fit, f"y ~ x + z {more}", data, **given)
        return result.params, result.cov_params(), *result._state.estimates.leverage[:2]

    plain, handed_back = fitted(1), []

    def watched(*given):
        handed_back.append((found := closed_form.leverages(*given)) is None)
        return found

    monkeypatch.setattr(influence, "leverages", watched)
    for name in ("_LEAST_ROWS", "_LEAST_CLUSTERS"):
        monkeypatch.setattr(closed_form, name, 0)
    for one, three, expected in zip(fitted(1), fitted(3), plain, strict=True):
        assert_close(one, expected, 1e-7)
        np.testing.assert_array_equal(one, three)
    # Only a block with a leverage of 1 is left to NumPy.
    assert not all(handed_back) and any(handed_back) == bool(more)
