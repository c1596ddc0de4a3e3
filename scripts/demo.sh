#!/usr/bin/env bash
# Collect Pendulum logs and learn to swing up from them, into runs/pendulum. A second call resumes that run.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh core
.venv/bin/torch-dpe train configs/pendulum.toml --resume "$@"
