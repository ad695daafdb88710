"""One real test beside R's mirt: Enem 2021's mathematics in Santa Catarina, three parameters.

    python -m benchmarks.mirt

It needs `Rscript` with the package mirt, or names it in the variable RSCRIPT. Without that it uses
PyPI's mirt, if installed. Each is timed from a table in memory to everyone's scores, in CPU
seconds, with its libraries loaded and its code compiled.
"""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import hmirt_dask as hm
from benchmarks.harness import machine, real_cohort, sweep_seconds, table
from hmirt_dask._store.cohort import Cohort

R_SCRIPT = """
suppressMessages(library(mirt))
data <- read.csv(commandArgs(TRUE)[1])
for (errors in c(FALSE, TRUE)) {
  took <- system.time(fscores(mirt(data, 1, "3PL", SE = errors, verbose = FALSE)))
  cat(took[["user.self"]] + took[["sys.self"]], "\\n")
}
cat(as.character(packageVersion("mirt")))
"""


def mathematics():
    if (cohort := real_cohort("2021")) is None:
        return None
    stored = Cohort(cohort.attrs["url"])
    design = hm.Model.parse(stored.model, source="model")._bind(stored.observed)
    items = [design.items[i] for i in design.loads[:, design.traits.index("MT")].nonzero()[0]]
    return cohort["responses"].sel(item=items).compute().to_pandas().dropna(how="all")


def in_r(answers):
    program = os.environ.get("RSCRIPT") or shutil.which("Rscript")
    if not program:
        return []
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "answers.csv")
        script.write_text(R_SCRIPT)
        answers.to_csv(data, index=False)
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        done = subprocess.run([program, script, data], capture_output=True, env=one_thread)
    if done.returncode:
        print(f"R's mirt failed: {done.stderr.decode().strip()}")
        return []
    plain, with_errors, version = done.stdout.decode().split()
    name = f"R's mirt {version}: point estimates"
    return [(name, float(plain)), (f"{name} and standard errors", float(with_errors))]


def on_pypi(answers):
    try:
        import mirt
    except ImportError:
        print("Neither R's mirt nor PyPI's is installed.")
        return []
    responses, began = answers.fillna(-1).to_numpy(int), time.process_time()
    mirt.fscores(mirt.fit_mirt(responses, model="3PL"), responses)
    return [(f"PyPI's mirt {mirt.__version__}: point estimates", time.process_time() - began)]


def main():
    if (answers := mathematics()) is None:
        return
    model, options = hm.Model({"MT": "*"}, guessing=True), {"threads": 1, "progress": False}
    hm.fit(answers, model, seed=0, draws=8, **options)
    began = time.process_time()
    fit = hm.fit(answers, model, seed=1, **options)
    seconds, found = time.process_time() - began, hm.summary(fit)
    verdict = "converged" if found.attrs["converged"] else "not converged"
    ours = f"hmirt: the posterior, {verdict}, least ESS {found.ess_bulk.min().item():.0f}"
    runs, sweep = (
        [(ours, seconds), *(in_r(answers) or on_pypi(answers))],
        sweep_seconds(answers.size),
    )
    print(f"{machine()}; {len(answers):,} candidates and {answers.shape[1]} items\n")
    table(["", "CPU seconds", "sweeps"], [(n, f"{s:.1f}", f"{s / sweep:.0f}") for n, s in runs])


if __name__ == "__main__":
    main()
