"""What the benchmarks share: real cohorts, a sampler on this thread, the baseline, and tables."""

import os
import platform
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

import hmirt_dask as hm
from hmirt_dask._analyses.convergence import least_ess
from hmirt_dask._model.binding import category_counts
from hmirt_dask._model.labels import pack
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.conditional.shard import Shard
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store.cohort import Cohort

_REAL = {
    "2013": "MICRODADOS_ENEM_2013.csv",
    "2017": "MICRODADOS_ENEM_2017.csv",
    "2020": "MICRODADOS_ENEM_2020.csv",
    "2021": "MICRODADOS_ENEM_2021_SC.zip",
    "2023": "MICRODADOS_ENEM_2023.csv",
}


def real_cohort(year, paper=False):
    """A year's sample from the folder that HMIRT_TEST_DATA names, or None without it."""
    if not os.environ.get("HMIRT_TEST_DATA"):
        print(f"Skipping real Enem {year}: HMIRT_TEST_DATA names no folder with enem/{year}/.")
        return None
    folder = Path(os.environ["HMIRT_TEST_DATA"], "enem", year)
    items = folder / f"ITENS_PROVA_{year}.csv"
    return hm.import_enem(folder / _REAL[year], items=items, paper=paper, progress=False)


class Sampler:
    """A fit's iterations on this thread, with nothing stored."""

    def __init__(self, data, sampler, chains=4, warmup=500, seed=1, learn=True):
        threadpool_limits(1)
        cohort = Cohort(data.attrs["url"])
        model = hm.Model.parse(cohort.model, source="model")
        model = model if learn and sampler != "paper" else model._with_fixed_priors()
        self.design = design = model._bind(cohort.observed)
        counts = category_counts(design, cohort.observed)
        self.setup = Setup(design, counts, cohort.size, cohort.size, sampler, chains, warmup, seed)
        self.read = cohort.reader(design.items, design.codes).responses
        self.chains, self.size = Chains(self.setup), 0
        for _ in range(warmup):
            self.step()

    def step(self):
        if self.size != self.chains.subjects:
            self.size = self.chains.subjects
            self.shard = Shard(self.setup, self.size, 0, self.size, self.read)
        return self.chains.step(self.shard.run)[0]

    def efficiency(self, draws):
        """(least bulk ESS, CPU seconds, the draws by kind) of so many more iterations."""
        began = time.process_time()
        kept = [pack(self.design, self.step()) for _ in range(draws)]
        seconds = time.process_time() - began
        stacked = {kind: np.stack([draw[kind] for draw in kept], axis=1) for kind in kept[0]}
        return least_ess(stacked), seconds, stacked


def numpy_draw(mean, c, right, rng):
    """The baseline: whole arrays, float64, one ndtr, one ndtri and two uniforms a response."""
    p = ndtr(mean)
    guessed = right & (rng.random(p.shape) < c / (c + (1 - c) * p))
    u = rng.random(p.shape)
    return np.where(guessed, 0, mean + ndtri(np.where(right, 1 - u * p, u * (1 - p))))


def sweep_seconds(responses):
    """The CPU time of one baseline draw on so many responses, by the least of five short ones."""
    rng, seconds = np.random.default_rng(0), []
    mean = rng.normal(-1, 1.3, (10_000, 200))
    right = rng.random(mean.shape) < 0.2 + 0.8 * ndtr(mean)
    for _ in range(5):
        began = time.process_time()
        numpy_draw(mean, 0.2, right, rng)
        seconds.append(time.process_time() - began)
    return min(seconds) / mean.size * responses


def table(header, rows):
    """Print a Markdown table."""
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def machine():
    from llvmlite.binding import get_host_cpu_name

    return f"{os.cpu_count()} cores ({get_host_cpu_name()}), Python {platform.python_version()}"
