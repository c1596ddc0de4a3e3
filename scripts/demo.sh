#!/usr/bin/env bash
# Collect Pendulum logs and learn to swing up from them, into runs/pendulum. A second call resumes that run.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh core
config=configs/pendulum.toml
# A run goes on with the settings that it began with, which an earlier release may have chosen.
if [[ $# == 0 && -f runs/pendulum/config.toml ]]; then config=runs/pendulum/config.toml; fi
.venv/bin/torch-dpe train "$config" --resume "$@"
