"""The cost of a whole iteration against one (X, Z) draw in NumPy, and the time to start.

One thread, the `enem` preset at 44,000 subjects. The three take turns, so that noise hits them
alike, and each figure is the median of its turns.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import hmirt_dask as hm
from benchmarks.harness import Sampler, machine, numpy_draw, table

TURNS = 9

START = """
import sys, time, os
from hmirt_dask._cli import main
from hmirt_dask._samplers.conditional.chains import Chains
step = Chains.step
def first(*arguments):
    step(*arguments)
    print(time.time(), flush=True)
    os._exit(0)
if sys.argv.pop() == "start":
    Chains.step = first
main()
"""


def costs():
    cohort = hm.simulate("enem", seed=1, progress=False)
    options = {"chains": 1, "warmup": 150}
    samplers = {name: Sampler(cohort, name, learn=False, **options) for name in ("paper", "fast")}
    samplers["fast, with learnt priors"] = Sampler(cohort, "fast", **options)
    draw, rng = samplers["fast"].step()[0], np.random.default_rng(1)
    theta = samplers["fast"].shard.state()["theta"][0, : draw.a.shape[1]].T.astype(float)
    mean, right = theta @ draw.a.T - draw.cuts[:, 0].clip(-2), cohort.responses.values == 1
    jobs = {"NumPy baseline": (lambda: numpy_draw(mean, draw.c, right, rng), 1)}
    jobs |= {f"--sampler {name}": (sampler.step, 10) for name, sampler in samplers.items()}
    seconds = {name: [] for name in jobs}
    for _ in range(TURNS):
        for name, (job, repeats) in jobs.items():
            began = time.process_time()
            for _ in range(repeats):
                job()
            seconds[name].append((time.process_time() - began) / repeats)
    ns = {name: 1e9 * np.median(times) / right.size for name, times in seconds.items()}
    rows = [
        (name, f"{cost:.2f}", f"1/{ns['NumPy baseline'] / cost:.1f}") for name, cost in ns.items()
    ]
    table(["", "ns a response", "of the baseline"], rows)


def starts():
    cohort = hm.simulate("enem", subjects=500, seed=1, progress=False).attrs["url"]
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | dict.fromkeys(("HMIRT_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), folder)

        def run(mode):
            fit = (
                "fit",
                cohort,
                "--out",
                f"{folder}/{time.time()}.zarr",
                "--warmup",
                "5",
                "--draws",
                "5",
            )
            began = time.time()
            command = [sys.executable, "-c", START, *fit, mode]
            done = subprocess.run(command, env=env, check=True, capture_output=True, text=True)
            return f"{(float(done.stdout) if mode == 'start' else time.time()) - began:.1f}"

        rows = [
            ("a whole tiny fit, compiling every kernel", run("whole")),
            ("the same again", run("whole")),
            ("from the command to the end of the first iteration", run("start")),
        ]
    table(["", "seconds"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    for part in costs, starts:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
