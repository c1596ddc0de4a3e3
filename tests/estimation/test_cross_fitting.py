import pytest
import torch
from problems import SYSTEM, TINY, arrays_of, covers, linear

import torch_dpe as dpe


class Spy:
    """Nuisances that note which states they were fitted on, and which they were then asked about."""

    def __init__(self):
        self.fits = []

    def watch(self, rows):
        seen, asked = set(rows.observations[:, 0].tolist()), set()
        self.fits.append((seen, asked))
        return lambda s, *rest: asked.update(s[:, 0].tolist()) or torch.ones(len(s))

    def fit_q(self, rows, target):
        return self.watch(rows)

    fit_w = fit_q


@pytest.mark.parametrize("max_rows", [10_000, 60])
def test_every_episode_is_scored_and_never_by_a_nuisance_that_saw_it(max_rows):
    arrays, spy = arrays_of(SYSTEM.logs(50, horizon=4)), Spy()
    arrays["observations"][:, 0] = arrays["next_observations"][:, 0] = torch.arange(200) // 4  # the episode's number
    dpe.evaluate(lambda s: 0 * s, dpe.load(arrays), nuisances=spy, bandwidth=1.0, folds=4, max_rows=max_rows)
    assert all(seen and asked and not seen & asked for seen, asked in spy.fits)
    assert set().union(*(asked for _, asked in spy.fits)) == set(range(50))


@pytest.mark.parametrize("estimand", [{"horizon": 5}, {"gamma": 0.8}])
def test_a_folds_networks_do_not_change_with_the_episodes_that_it_holds_out(estimand):
    """This covers the scalers, the behaviour density, the one-step model, the trunks and the heads."""
    arrays = arrays_of(SYSTEM.logs(90, horizon=5))
    del arrays["log_probs"]
    probe = torch.linspace(-1, 1, 7)[:, None]

    def answers():
        objective = dpe.MPGK(dpe.load(arrays), bandwidth=0.5, nuisances=TINY, **estimand)
        objective.refit(linear(0.6))
        folds = [objective.nuisances(k) for k in (0, 1)]
        return folds[0].held_out, [
            [x.q(probe, probe, 1), x.d_q(probe, probe, 1), x.w(probe, 1), x.d_w(probe, 1)] for x in folds
        ]

    held_out, before = answers()
    rows = torch.isin(torch.arange(450) // 5, held_out)
    for key in ("observations", "next_observations", "actions", "rewards"):
        arrays[key][rows] = 3 * arrays[key][rows] + 1
    after = answers()[1]
    assert all(map(torch.equal, before[0], after[0]))
    assert not any(map(torch.allclose, before[1], after[1]))


def test_data_beyond_the_pool_are_scored_the_same_way():
    from torch_dpe.envs.linear_nuisances import TrueNuisances

    data, options = SYSTEM.logs(300, horizon=4), {"bandwidth": 0.4, "nuisances": TrueNuisances()}
    options["estimator"] = "mpgk"  # calibrated weights are settled part by part
    whole, parts = (dpe.gradient(linear(0.5), data, max_rows=rows, **options) for rows in (10_000, 100))
    torch.testing.assert_close((whole.flat, whole.stderr), (parts.flat, parts.stderr))


def test_each_part_beyond_the_pool_is_calibrated_too():
    data, options = SYSTEM.logs(3000, horizon=4), {"nuisances": dpe.Sieve(interactions=False), "max_rows": 4000}
    value, gradient = (f(linear(0.4), data, bandwidth=0.7, **options) for f in (dpe.evaluate, dpe.gradient))
    assert value.episodes == 3000 and covers(value, SYSTEM.value(0.4, horizon=4))
    assert gradient.flat.item() == pytest.approx(float(SYSTEM.gradient(0.4, horizon=4)), abs=3 * gradient.stderr.item())
