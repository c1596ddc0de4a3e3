#!/usr/bin/env bash
# Measure torch_dpe against d3rlpy, SCOPE-RL and EconML. Run it again to resume. docs/benchmark.md has the results.
#
#   scripts/benchmark.sh            every job that has no result yet; --help lists the options
#   scripts/benchmark.sh --quick    a smoke run, kept apart from the real results
#   scripts/benchmark.sh report     rewrite the tables and plots of docs/benchmark.md
#   scripts/benchmark.sh retime     bring the peers' published times to this machine's pace
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh dev
scripts/setup.sh peers
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
exec .venv/bin/python -m scripts.benchmark "$@"
