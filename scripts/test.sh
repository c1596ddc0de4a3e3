#!/usr/bin/env bash
# Set up both environments and run every test. Options go to pytest, as in: scripts/test.sh -k minari
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
scripts/setup.sh peers
export OMP_NUM_THREADS=1  # the test workers already fill the cores

# pytest exits with 5 when it selects no test, which is fine only where options narrow the run.
run() { "$@" || { status=$?; [[ $status == 5 && $narrowed == true ]] || exit "$status"; }; }
narrowed=$([[ $# -gt 0 ]] && echo true || echo false)

run .venv/bin/python -m pytest -n 2 "$@"
# Only these files are collected there: the others import packages that .venv-peers lacks.
peer_tests=$(grep -rl --include='*.py' 'mark\.peers' tests)
run .venv-peers/bin/python -m pytest -m peers -o "python_files=$(basename -a $peer_tests | xargs)" "$@"
