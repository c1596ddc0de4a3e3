"""Draw a run's headline curves, as in docs/results.md. It needs a run that had an `env`.

python scripts/plot_run.py runs/pendulum docs/images/demo.png
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure


def main(run: str, out: str) -> None:
    history = json.loads((Path(run) / "result.json").read_text("utf-8"))["history"]
    curves = {name: [record[name] for record in history] for name in history[0]}
    figure = Figure(figsize=(9, 3), layout="constrained")
    offline, online = figure.subplots(1, 2)
    offline.fill_between(curves["round"], curves["value/low"], curves["value/high"], alpha=0.25, label="95% interval")
    offline.plot(curves["round"], curves["value/estimate"], label="the policy")
    offline.plot(curves["round"], curves["value/logging"], color="grey", linestyle="--", label="the logging policy")
    offline.set(title="Discounted value, from the logs alone", xlabel="round")
    offline.legend(frameon=False, loc="upper left")
    online.plot(curves["round"], curves["rollout/return"])
    online.set(title="Plain return, in the environment", xlabel="round")
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
