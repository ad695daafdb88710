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


def test_jupyterlab_loads_and_finds_a_kernel():
    jupyter = Path(sys.executable).with_name("jupyter")
    subprocess.run([jupyter, "lab", "--version"], check=True)
    assert "python3" in subprocess.check_output([jupyter, "kernelspec", "list"], text=True)
