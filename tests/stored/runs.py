"""The runs behind the stored checkpoints.

`python tests/stored/runs.py tests/stored/format-N` writes those of a new format. The folders of
released formats never change.
"""

import json
import sys
from pathlib import Path

import mwcr_dask as mwcr

LITTERS = {"data": "example:litters", "groups": "Litter", "seed": 7}


def mean_weight(rows):
    return rows["weight"].mean(), rows["weight"].var() / len(rows)


def fit(count, **options):
    model = {"per_cluster": 2, "corr": "exchangeable", "variance_reduction": True}
    return mwcr.fit("weight ~ sex", outputations=count * 500, **LITTERS, **model, **options)


def compare(count, **options):
    return mwcr.compare("weight ~ sex", outputations=count * 250, **LITTERS, **options)


def outputate(count, **options):
    return mwcr.outputate(mean_weight, outputations=count * 2, **LITTERS, **options)


def simulate(count, **options):
    return mwcr.simulate(datasets=count, outputations=32, seed=7, **options)


RUNS = {run.__name__: run for run in (fit, compare, outputate, simulate)}
STORED_COUNT = 27

if __name__ == "__main__":
    for name, run in RUNS.items():
        store = Path(sys.argv[1], f"{name}.zarr")
        result = run(STORED_COUNT, checkpoint=store)
        store.with_suffix(".json").write_text(json.dumps(result.to_dict(), indent=1) + "\n")
