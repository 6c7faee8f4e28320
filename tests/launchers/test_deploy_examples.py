"""The examples in deploy/ are what --dry-run prints for the command in their header.

After a change to the launchers, MWCR_UPDATE_EXAMPLES=1 makes this test rewrite them.
"""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from launchers.kubernetes_schemas import validate
from launchers.support import ROOT, mwcr

DEPLOY = ROOT / "deploy"
_HEADER = re.compile(r"(?:## .*\n)+")


@pytest.mark.parametrize("name", ["slurm/pbc.sbatch", "kubernetes/pbc.yaml", "kubernetes/s3.yaml"])
def test_an_example_is_what_its_command_prints(name, monkeypatch):
    example = (DEPLOY / name).read_text()
    header = _HEADER.search(example)[0]
    command = header[header.index("mwcr submit") :].replace("\\\n##", "")
    monkeypatch.setattr(sys, "executable", "python")

    status, printed, message = mwcr(*shlex.split(command)[1:])

    assert status == 0, message
    printed = printed.replace(shlex.quote(str(Path.cwd())), '"$SLURM_SUBMIT_DIR"')
    shebang = re.match(r"(#!.*\n)?", printed)[0]
    expected = shebang + header + printed.removeprefix(shebang)
    if os.environ.get("MWCR_UPDATE_EXAMPLES"):
        (DEPLOY / name).write_text(expected)
    assert example == expected


def test_the_example_volume_is_valid_and_is_the_one_that_the_run_mounts():
    claim = yaml.safe_load((DEPLOY / "kubernetes/volume.yaml").read_text())
    validate(claim)
    assert (
        f"claimName: {claim['metadata']['name']}\n" in (DEPLOY / "kubernetes/pbc.yaml").read_text()
    )
