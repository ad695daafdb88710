"""What the benchmarks share: real cohorts, a sampler on this thread, and their output."""

import os
import platform
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import hmirt_dask as hm
from hmirt_dask._model.binding import category_counts
from hmirt_dask._model.labels import pack
from hmirt_dask._results.verdict import least_ess
from hmirt_dask._sampler.chains import Chains
from hmirt_dask._sampler.protocol import Setup
from hmirt_dask._sampler.shard import Shard
from hmirt_dask._store.cohort import Cohort

_REAL = {
    "2013": "MICRODADOS_ENEM_2013.csv",
    "2017": "MICRODADOS_ENEM_2017.csv",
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

    def __init__(self, data, sampler, chains=4, warmup=500, seed=1):
        threadpool_limits(1)
        cohort = Cohort(data.attrs["url"])
        self.design = design = hm.Model.parse(cohort.model, source="model")._bind(cohort.observed)
        counts = category_counts(design, cohort.observed)
        self.setup = Setup(design, counts, cohort.size, cohort.size, sampler, chains, warmup, seed)
        self.read, self.chains, self.size = (
            cohort.reader(design.items, design.codes),
            Chains(self.setup),
            0,
        )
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


def table(header, rows):
    """Print a Markdown table."""
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def machine():
    from llvmlite.binding import get_host_cpu_name

    return f"{os.cpu_count()} cores ({get_host_cpu_name()}), Python {platform.python_version()}"
