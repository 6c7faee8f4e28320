"""The kernels give the sums of their plain twin, which refits one draw after another in NumPy."""

import numpy as np
import pytest
from samples import assert_close, clustered, fit

from mwcr_dask.estimators import pilot
from mwcr_dask.kernels import codes, outputations
from mwcr_dask.kernels.tracing.compiler import this_cpu
from mwcr_dask.regression import resampled as regression

OUTPUTATIONS = range(3, 14)  # two blocks, and a batch that is not full


def widened(family, link="log", terms=7, n=400):
    """Enough clusters and terms for scoring to coast, with weights w and trials n."""
    data, random = clustered(family, link, n=n, sizes=(5, 7)), np.random.default_rng(1)
    more = {f"v{at}": random.uniform(-1, 1, len(data)) for at in range(terms - 3)}
    data = data.assign(w=random.uniform(0.5, 3, len(data)), **more)
    return data, " + ".join(["y ~ x + z", *more])


def work_of(monkeypatch, data, formula, **options):
    made = []
    monkeypatch.setattr(
        regression, "resampler", lambda *parts: made.append(pilot.resampler(*parts)) or made[0]
    )
    fit(data, formula, outputations=8, max_failure_rate=1, **options)
    return made[0]


def assert_twins_agree(monkeypatch, data, formula, **options):
    work = work_of(monkeypatch, data, formula, **options)
    monkeypatch.setattr(pilot, "compiled_engine", lambda *_: None)
    twin = work_of(monkeypatch, data, formula, **options)
    assert type(work.engine) is not type(twin.engine)
    found, expected = (
        one.engine.sum_blocks(work.draws, OUTPUTATIONS, codes.LANES) for one in (work, twin)
    )
    assert found.counts[:, codes.FITTED].sum() == len(OUTPUTATIONS)
    skipped = ("control", "reduced") if "time" in options else ()  # which use no control variate
    for name, sums in found._asdict().items():
        if not name.startswith(skipped):
            assert_close(sums, getattr(expected, name))
    pulls = (one.engine.pulls(found, work.pilot_fit) for one in (work, twin))
    for compiled, plain in zip(*pulls, strict=True):
        assert_close(compiled, plain, 1e-11)
    return work.engine.shape


@pytest.mark.parametrize(
    ("family", "link", "terms", "options"),
    [
        ("gaussian", "identity", 29, {"per_cluster": 2}),
        ("gaussian", "identity", 4, {"weights": "w"}),
        ("gaussian", "identity", 7, {"weights": "w", "per_cluster": 5, "corr": "exchangeable"}),
        ("gaussian", "identity", 4, {"weights": "w", "per_cluster": 3, "corr": "ar1", "time": "t"}),
        ("poisson", "log", 14, {}),
        ("poisson", "log", 7, {"weights": "w", "per_cluster": 3}),
        ("binomial", "logit", 7, {"per_cluster": 3, "corr": "exchangeable"}),
        ("binomial", "probit", 5, {"weights": "w"}),
        ("gamma", "log", 6, {"per_cluster": 2}),
        ("binomial", "identity", 3, {"per_cluster": 2}),
        ("poisson", "identity", 3, {"weights": "w"}),
        ("gamma", "identity", 5, {}),
    ],
)
def test_wide_weighted_and_identity_models(family, link, terms, options, monkeypatch):
    data, formula = widened(family, "log" if link == "identity" else link, terms)
    assert_twins_agree(monkeypatch, data, formula, family=family, link=link, **options)


@pytest.mark.parametrize("options", [{}, {"per_cluster": 70, "corr": "exchangeable"}])
def test_events_out_of_trials(options, monkeypatch):
    (data, formula), random = widened("gaussian", terms=3, n=80), np.random.default_rng(2)
    data["n"] = random.integers(15, 10**4, len(data))
    data["y"] = random.binomial(data["n"], 1 / (1 + np.exp(-data["x"])))
    assert_twins_agree(monkeypatch, data, formula, family="binomial", trials="n", **options)


def costly(data):
    """Single precision cannot find so large a count's fit to a standard error."""
    return data.assign(y=np.random.default_rng(3).poisson(1e9 * np.exp(data["x"] / 3)))


def outlying(data):
    """Beyond single precision's exponential."""
    return data.assign(x=data["x"].mask((data.index % 97 == 0) & (data["y"] == 0), -900.0))


@pytest.mark.parametrize(
    ("family", "link", "change", "options"),
    [
        ("binomial", "logit", None, {}),
        ("binomial", "logit", outlying, {"per_cluster": 3}),
        ("poisson", "log", None, {"exposure": "w"}),
        ("poisson", "log", costly, {}),
        ("poisson", "log", lambda data: data.assign(y=data["y"] * 1e-5), {}),
    ],
)
def test_a_start_in_single_precision_costs_no_accuracy(family, link, change, options, monkeypatch):
    data, formula = widened(family, link, terms=3, n=301)  # one row has no pair
    data, options = change(data) if change else data, options | {"family": family}
    work = work_of(monkeypatch, data, formula, **options)
    shape, rest = work.engine.shape, (work.engine.table, work.draws, range(64), 64)
    rough, exact = (
        outputations.sum_blocks(one, *rest) for one in (shape, shape._replace(rough=False))
    )
    assert shape.rough and exact.counts[0, codes.FITTED] == 64
    for found, expected in zip(rough, exact, strict=True):
        assert_close(found, expected, 3e-7)
    assert_twins_agree(monkeypatch, data, formula, **options)


def test_a_start_in_single_precision_changes_no_draws_fate(monkeypatch):
    data, formula = widened("binomial", "logit", terms=3, n=301)
    data["rare"] = data.index % 131 == 0
    work = work_of(monkeypatch, data, f"{formula} + rare", family="binomial")
    shape, rest = work.engine.shape, (work.engine.table, work.draws, range(400), codes.LANES)
    rough, exact = (
        outputations.sum_blocks(one, *rest).counts for one in (shape, shape._replace(rough=False))
    )
    assert shape.rough
    assert rough[:, [codes.FITTED, codes.SINGULAR, codes.SEPARATED]].sum(axis=0).min() > 10
    np.testing.assert_array_equal(rough, exact)


@pytest.mark.parametrize(
    ("family", "terms", "size", "shared"),
    [
        ("gamma", "a + b", 1, 3),
        ("gaussian", "0 + x + a", 2, 0),
        ("poisson", "a + x + b", 3, 2),
        ("poisson", "a + barely + x", 1, 2),
    ],
)
def test_terms_that_a_clusters_rows_share(family, terms, size, shared, monkeypatch):
    data, _ = widened(family, terms=3, n=90)
    data = data.assign(a=np.cos(data["id"]), b=data["id"] % 2)
    data["barely"] = data["b"] + 1e-9 * data["x"]
    options = {"family": family, "per_cluster": size, "link": "log" if shared else None}
    assert assert_twins_agree(monkeypatch, data, f"y ~ {terms}", **options).shared == shared


def test_the_control_variate_has_the_mean_that_the_pilot_gives_it(monkeypatch):
    """With every row drawn, each draw's terms are their own mean."""
    data, formula = widened("binomial", "logit")
    options = {"family": "binomial", "corr": "exchangeable", "per_cluster": 5}
    work = work_of(monkeypatch, data.groupby("id").head(5), formula, **options)
    sums = work.engine.sum_blocks(work.draws, range(3), codes.LANES)
    assert_close(sums.control_changes[0] / 3, work.pilot_fit.expected_scores)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_single_row_of_leverage_one(family, monkeypatch):
    data, formula = widened(family, terms=3, n=45)
    data["alone"] = data["id"] == 30
    options = {"family": family, "link": "log" if family == "gamma" else None}
    assert_twins_agree(monkeypatch, data, f"{formula} + alone", **options)


@pytest.mark.parametrize(
    ("family", "terms", "size"),
    [("gaussian", 3, 3), ("binomial", 8, 3), ("gaussian", 3, 1), ("binomial", 8, 1)],
)
def test_the_bits_depend_neither_on_the_registers_nor_on_the_room(family, terms, size, monkeypatch):
    data, formula = widened(family, "logit", terms)
    work = work_of(monkeypatch, data, formula, family=family, per_cluster=size, corr="exchangeable")
    given = (work.engine.shape, work.engine.table, work.draws, range(5, 70), 4 * codes.LANES)
    narrow = outputations.sum_blocks(*given, this_cpu()._replace(lanes=4, registers=16))
    monkeypatch.setattr(outputations, "MOST_COPIED_BYTES", 0)
    wide = outputations.sum_blocks(*given, this_cpu()._replace(lanes=8, registers=32))
    assert narrow.counts[:, codes.FITTED].sum() == 65
    for left, right in zip(narrow, wide, strict=True):
        np.testing.assert_array_equal(left, right)
