#!/usr/bin/env bash
# Create or update a virtual environment in the checkout. Does nothing if it is up to date.
#
#   scripts/setup.sh core    .venv, with torch_dpe alone
#   scripts/setup.sh dev     .venv, with every extra, the test tools and the peer libraries that fit beside them
#   scripts/setup.sh peers   .venv-peers, with EconML, and d3rlpy and SCOPE-RL, which pin an old gymnasium
#
# PYTHON chooses the interpreter. The body is a subshell, so sourcing this file changes nothing in the caller.
(
  set -euo pipefail
  cd "$(dirname "${BASH_SOURCE[0]}")/.."
  kind=${1:-core}
  case $kind in
    core) venv=.venv packages=(-e .) ;;
    dev) venv=.venv packages=(-e ".[all,dev]" "minari[create]" stable-baselines3 torchrl tensordict polars) ;;
    peers) venv=.venv-peers packages=(-e ".[hdf5,tables,onnx,report]" pytest hypothesis d3rlpy scope-rl econml) ;;
    *) echo "usage: scripts/setup.sh core|dev|peers" >&2; exit 2 ;;
  esac

  # The folder is part of the stamp because an editable install points at it.
  wanted="$PWD $(cat pyproject.toml scripts/setup.sh | cksum)"
  stamp=$venv/.installed-$kind
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "torch_dpe needs Python 3.11 or later. Name one, as in: PYTHON=python3.11 $0" >&2
      exit 1
    fi
    "$python" -m venv --clear "$venv"
  fi
  if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
    echo "Installing the $kind packages into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check torch==2.13.0 "${packages[@]}"
    echo "$wanted" >"$stamp"
  fi
)
