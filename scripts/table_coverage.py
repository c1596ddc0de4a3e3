"""How often the intervals of curves, subgroups, studies and confounding bounds hold the truth, on simulated tables.

python scripts/table_coverage.py band subgroups sequential confounding --sets 50
"""

import argparse
import time
from collections import defaultdict

import numpy as np
import pandas as pd

import torch_dpe as dpe

SITES = {"A": 0.5, "B": 0.35, "C": 0.15}
BEND = {"A": -0.5, "B": 0.4, "C": 0.7}  # they nearly cancel over everyone, so only a subgroup shows them


def response(dose, size, site):
    return size + 1.5 * np.sin(0.8 * (dose - 5)) + pd.Series(site).map(BEND).to_numpy() * (dose - 5) ** 2 / 2


def clinic(random, rows, wards=False):
    """Larger patients get more, and fare better anyway. With `wards`, ten patients share a part of their noise."""
    table = pd.DataFrame({"size": random.normal(size=rows), "ward": np.arange(rows) // 10})
    table["site"] = random.choice(list(SITES), rows, p=list(SITES.values()))
    table["dose"] = 5 + 0.6 * table["size"] + 0.4 * (table["site"] == "B") + random.normal(size=rows)
    noise = random.normal(size=rows) + wards * random.normal(size=rows)[table["ward"]]
    table["y"] = response(table["dose"], table["size"], table["site"]) + noise
    groups = "ward" if wards else None
    return dpe.load(table, observations=["size", "site"], actions="dose", rewards="y", groups=groups)


def at_sites(dose):
    return response(dose, 0.0, list(SITES))


def holds(ends, truth):
    return ends[0] <= truth <= ends[1]


def band(random, rows, options):
    doses = np.linspace(3.5, 6.5, 10)
    curve = dpe.curve(clinic(random, rows), actions=doses, **options)
    truths = [at_sites(dose) @ list(SITES.values()) for dose in doses]
    yield "the whole band", all(map(holds, curve.band(), truths))
    yield "each point", np.mean(list(map(holds, curve.interval(), truths)))
    yield "the band's half-width", np.mean(np.diff(curve.band())) / 2


def subgroups(random, rows, options, wards=False):
    comparison = dpe.compare({"low": 4.5, "high": 6}, clinic(random, rows, wards), **options)
    for at, (site, within) in enumerate(comparison.by("site").items()):
        yield f"value at {site}", holds(within["high"].interval(), at_sites(6)[at])
        yield (
            f"difference at {site}",
            holds(within.difference("high", "low").interval(), (at_sites(6) - at_sites(4.5))[at]),
        )
        yield "half-width", np.diff(within["high"].interval())[0] / 2
    overall = at_sites(6) @ list(SITES.values())
    for sign, half in zip((-1, 1), comparison["high"].by("size", bins=[0]).values(), strict=True):
        yield "value by size", holds(half.interval(), overall + sign * (2 / np.pi) ** 0.5)


def wards(random, rows, options):
    return subgroups(random, rows, options, wards=True)


def sequential(random, rows, options, horizon=4):
    """s′ = a − s + noise with the reward −s², logged by a = 0.8 s + noise, from starts that differ."""
    state, steps = random.normal(size=rows // 2), []
    for step in range(horizon):
        action = 0.8 * state + random.normal(size=len(state))
        steps.append(pd.DataFrame({"id": range(len(state)), "t": step, "s": state, "a": action, "r": -(state**2)}))
        state = action - state + 0.3 * random.normal(size=len(state))
    data = dpe.load(pd.concat(steps), observations="s", actions="a", rewards="r", episode="id", time="t")
    halves = dpe.evaluate(dpe.rule(lambda rows: 0.4 * rows["s"]), data, **options).by("s", bins=[-1, 1])
    for (label, result), square in zip(halves.items(), (2.5251, 0.2911, 2.5251), strict=True):  # E s² in each band
        truth = 0.0
        for _ in range(horizon):
            truth, square = truth - square, 0.36 * square + 0.09
        yield f"value for s {label}", holds(result.interval(), truth)


def confounding(random, rows, options, on_dose=0.5, on_outcome=0.6):
    """A linear problem, in which the hidden column's shares of the variance are known."""
    seen, hidden, *noise = random.normal(size=(4, rows))
    dose = seen + on_dose * hidden + noise[0]
    table = pd.DataFrame({"x": seen, "dose": dose, "y": 0.5 * dose + seen + on_outcome * hidden + noise[1]})
    comparison = dpe.compare(
        {"up": 0.7, "down": -0.7}, dpe.load(table, observations="x", actions="dose", rewards="y"), **options
    )
    cf_d = on_dose**2 / (1 + on_dose**2)
    left = on_outcome**2 * (1 - cf_d)  # what the hidden column adds to the outcome's variance, given the dose
    shares = {"cf_y": left / (1 + left), "cf_d": cf_d}
    value, difference = comparison["up"].confounding(**shares), comparison.confounding("up", "down", **shares)
    for name, found, plain, truth in (
        ("value", value, comparison["up"], 0.35),
        ("difference", difference, comparison.difference("up", "down"), 0.7),
    ):
        yield f"{name}: the plain interval", holds(plain.interval(), truth)
        yield f"{name}: the bounds", holds(found.bounds, truth)
        yield f"{name}: their confidence limits", holds(found.interval(), truth)
        yield (
            f"{name}: the bound over the true bias",
            np.diff(found.bounds)[0] / 2 / (2 * truth * on_outcome * cf_d / on_dose),
        )


def plain_table(random, sizes):
    """The mean outcome at a dose of a is |size| + sin(a)."""
    dose = 0.5 * sizes + random.normal(size=len(sizes))
    return pd.DataFrame({"size": sizes, "dose": dose, "y": abs(sizes) + np.sin(dose) + random.normal(size=len(sizes))})


PLAIN = {"observations": "size", "actions": "dose", "rewards": "y"}
AT_ONE_HALF = (2 / np.pi) ** 0.5 + np.sin(0.5)


def shift(random, rows, options):
    result = dpe.evaluate(dpe.shift(0.5), dpe.load(plain_table(random, random.normal(size=rows)), **PLAIN), **options)
    yield "the value", holds(result.interval(), (2 / np.pi) ** 0.5 + np.sin(0.5) * np.exp(-1.25 / 2))


def lost(random, rows, options):
    """Those with the best outcomes are lost most often."""
    table = plain_table(random, random.normal(size=rows))
    table.loc[random.random(rows) < 0.6 * np.tanh(abs(table["size"])), "y"] = np.nan
    result = dpe.evaluate(0.5, dpe.load(table, **PLAIN, missing={"rewards": "censored"}), **options)
    yield "the value", holds(result.interval(), AT_ONE_HALF)


def survey(random, rows, options):
    """The sample is wider than the population, and the weights undo that."""
    table = plain_table(random, 1.5 * random.normal(size=rows))
    table["people"] = np.exp(-(table["size"] ** 2) * (1 - 1.5**-2) / 2)
    result = dpe.evaluate(0.5, dpe.load(table, **PLAIN, weights="people"), **options)
    yield "the value", holds(result.interval(), AT_ONE_HALF)


def main():
    studies = {
        study.__name__: study for study in (band, subgroups, wards, sequential, confounding, shift, lost, survey)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--nuisances", default="neural")
    arguments = parser.parse_args()
    for name in arguments.studies:
        found, start = defaultdict(list), time.process_time()
        for seed in range(arguments.sets):
            options = {"nuisances": arguments.nuisances, "progress": False}
            for key, number in studies[name](np.random.default_rng(seed), arguments.rows, options):
                found[key].append(number)
        print(f"{name}: {arguments.sets} data sets, {time.process_time() - start:.0f} CPU seconds")
        for key, numbers in found.items():
            print(f"  {key}: {np.mean(numbers):.3f}", flush=True)


if __name__ == "__main__":
    main()
