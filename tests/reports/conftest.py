import warnings

import numpy as np
import pandas as pd
import pytest

import mwcr_dask as mwcr


@pytest.fixture(autouse=True)
def quiet_cautions():
    """Short runs warn. The tests read the warnings from the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mwcr.MwcrWarning)
        yield


def compared(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mwcr.MwcrWarning)
        return mwcr.compare(*arguments, outputations=300, seed=1, **options)


@pytest.fixture(scope="session")
def litters():
    return compared("weight ~ Treatment + sex", "example:litters", groups="Litter")


@pytest.fixture(scope="session")
def visits():
    random = np.random.default_rng(3)
    ids = np.repeat(np.arange(40), random.integers(1, 9, 40))
    frame = pd.DataFrame(random.normal(size=(len(ids), 4)), columns=["y", "y2", "x", "u"])
    return frame.assign(
        id=ids,
        near_x=frame["x"] + frame["u"] / 10,
        visit=frame.groupby(ids).cumcount(),
        count=random.poisson(3, len(ids)),
        days=random.uniform(1, 2, len(ids)),
        ill=random.choice(["no", "yes"], len(ids)),
    )


@pytest.fixture(scope="session")
def awkward(visits):
    """Its names are syntax in HTML, Markdown, LaTeX, mathtext and spreadsheets."""
    names = {"y": r"$\frac$ <i>", "x": "=1+1 <script>a</script>", "id": r"$\nope$ & id"}
    formula = f"`{names['y']}` ~ `{names['x']}`"
    return compared(formula, visits.rename(columns=names), groups=names["id"], per_cluster=1)
