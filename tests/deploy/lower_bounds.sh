#!/bin/sh
# `make check-lower-bounds`: the tests, on the oldest version of each dependency that is allowed.
# Arguments replace the choice of tests.
set -eu
here=$(mktemp -d)
trap 'rm -rf "$here"' EXIT
uv() { "$PYTHON" -m uv --quiet "$@"; }

uv venv --python 3.11 "$here/env"
uv pip compile --python "$here/env" --resolution lowest-direct --no-deps --no-annotate --no-header \
    --extra readstat --extra s3 --extra slurm --extra notebooks --extra benchmarks \
    pyproject.toml --output-file "$here/oldest.txt"
cat "$here/oldest.txt"
uv pip install --python "$here/env" --constraint "$here/oldest.txt" \
    --editable '.[dev,notebooks,benchmarks]'
[ $# -gt 0 ] || set -- tests -o 'python_files=test_*.py check_extras.py' --ignore-glob '*_faults.py'
"$here/env/bin/python" -m pytest -q "$@"
