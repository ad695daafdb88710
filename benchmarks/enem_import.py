"""`hmirt enem` on a generated file in INEP's layout, against PyArrow parsing the same columns.

    python -m benchmarks.enem_import [--rows 6700000] [--folder FOLDER]

Each contender is a whole process, start-up included, reading a file that is in the page cache.
PyArrow streams the columns and keeps nothing: once inferring their types, and once as plain text,
which is the least work that it can do. The full size needs 4 GB of disk.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

GENERATE = """
import sys
from pathlib import Path
from hmirt_dask._readers.enem.generate import generate
from hmirt_dask._readers.enem.reader import EnemReader
folder = Path(sys.argv[1])
file = generate(folder, int(sys.argv[2])).microdata
(folder / "columns").write_text(" ".join(EnemReader(file, None).columns))
"""

PARSE = """
import sys
import pyarrow as pa
from pyarrow import csv
file, kind, *columns = sys.argv[1:]
types = dict.fromkeys(columns, pa.string()) if kind == "text" else {}
for batch in csv.open_csv(
    file,
    parse_options=csv.ParseOptions(delimiter=";"),
    convert_options=csv.ConvertOptions(include_columns=columns, column_types=types),
):
    pass
"""


def measure(*arguments: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak resident MB of a Python process."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"A step failed with status {status}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=6_700_000)
    parser.add_argument("--folder", help="where to put the files for the length of the run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        measure("-c", GENERATE, folder, options.rows)
        file = next(folder.glob("MICRODADOS*"))
        columns = (folder / "columns").read_text().split()
        results = {
            "PyArrow, types inferred": measure("-c", PARSE, file, "infer", *columns),
            "PyArrow, as text": measure("-c", PARSE, file, "text", *columns),
            "hmirt enem": measure("-m", "hmirt_dask", "enem", file, "--out", folder / "enem.zarr"),
        }
        print(f"{options.rows:,} rows, {file.stat().st_size / 1e9:.2f} GB, {len(columns)} columns")
    ours = results["hmirt enem"]
    print(f"{'':24}{'wall s':>8}{'CPU s':>8}{'peak MB':>9}   ours / this: wall, CPU")
    for label, (wall, cpu, peak) in results.items():
        ratios = f"{ours[0] / wall:.2f}, {ours[1] / cpu:.2f}"
        print(f"{label:24}{wall:8.1f}{cpu:8.1f}{peak:9.0f}   {ratios}")


if __name__ == "__main__":
    main()
