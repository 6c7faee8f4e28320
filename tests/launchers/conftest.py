import os
from pathlib import Path

import pytest
from launchers.fake_kubernetes import ApiServer
from launchers.support import ROOT


@pytest.fixture(autouse=True)
def workdir(tmp_path, monkeypatch) -> Path:
    """An empty working folder with an awkward name, and none of the user's own clusters."""
    folder = tmp_path / "it's $(here)"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "KUBERNETES_", "AWS_ACCESS", "AWS_SECRET")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask"))
    monkeypatch.setenv("DASK_MWCR__SAVE_INTERVAL", "0.2s")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    return folder


@pytest.fixture
def api(workdir):
    """An API server whose namespace has a claim, study, and a Secret, bucket."""
    with ApiServer().serving() as server:
        server.add("persistentvolumeclaims", "study")
        server.add("secrets", "bucket")
        yield server
