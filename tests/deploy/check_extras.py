"""For `make check-lower-bounds`: the extras that no other test imports."""

import subprocess
import sys
from pathlib import Path

PEER = """
import numpy as np
from benchmarks import peer
peer.WARMUP = peer.DRAWS = 10
draws = peer.nuts(np.random.default_rng(1).integers(2, size=(50, 180)))[2]
assert draws["a"].shape == (1, 10, 180) and np.isfinite(draws["a"]).all()
"""


def test_the_peer_samples():
    subprocess.run([sys.executable, "-c", PEER], cwd=Path(__file__).parents[2], check=True)


def test_jupyterlab_takes_the_widgets():
    command = [Path(sys.executable).with_name("jupyter-labextension"), "list"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    (line,) = [line for line in said.splitlines() if "jupyterlab-manager" in line]
    assert "enabled" in line
    assert "OK" in line
