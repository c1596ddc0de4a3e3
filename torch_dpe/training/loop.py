"""`train`: the public MPGK loop, with checkpoints, monitoring and a verdict at the end."""

from __future__ import annotations

import hashlib
import json
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import nn
from tqdm import tqdm

from .. import thresholds
from ..data.dataset import Dataset
from ..envs.collection import collect
from ..errors import DivergenceError, InputError
from ..estimation.compare import compare
from ..estimation.monitoring import measure
from ..inference.results import Comparison
from ..keywords import documented
from ..problem.problem import check_data
from .actor import Actor
from .ascent import Ascent
from .board import Board
from .config import Config, Settings
from .folder import RunFolder
from .interrupts import deferred_interrupts
from .saving import EXPORTED, save_policy

_VERDICTS = {
    "better": "The new policy beats the logging policy",
    "worse": "The new policy is worse than the logging policy",
    "undecided": "The held-out episodes cannot tell the new policy from the logging policy",
    "unreliable": "The held-out episodes cannot vouch for the new policy",
}


@dataclass(frozen=True, repr=False)
class Run:
    policy: nn.Module
    config: Config
    history: list[dict[str, float]]  # the logged scalars, each with its "round"
    comparison: Comparison | None  # the policy, named "trained", on the held-out episodes

    @property
    def verdict(self) -> str:
        """'better' or 'worse' than the logging policy, 'undecided', 'unreliable', or 'untested'."""
        return "untested" if self.comparison is None else self.comparison.verdict("trained")

    def to_dict(self) -> dict[str, Any]:
        comparison = None if self.comparison is None else self.comparison.to_dict()
        return {"out": self.config.out, "verdict": self.verdict, "comparison": comparison, "history": self.history}

    def __repr__(self) -> str:
        if self.comparison is None:
            return (
                f"The new policy is untested: a verdict needs {thresholds.FEWEST_HELD_OUT} held-out episodes or more."
            )
        return f"{_VERDICTS[self.verdict]} ({self.comparison.logging.episodes} held-out episodes).\n{self.comparison}"


@documented(Config)
@torch.inference_mode(False)
def train(
    data: Dataset,
    *,
    policy: Any = None,
    config: Any = None,
    env: Any = None,
    resume: bool = False,
    behavior: Any = None,
    distributed: bool = False,
    **settings: Unpack[Settings],
) -> Run:
    """Learn a deterministic policy from logs alone, starting from their clone or from a copy of `policy`."""
    config = Config.read(config, **settings, **({"env": env} if isinstance(env, str) else {}))
    env = config.env if env is None else env
    check_data(data, config.folds)
    if resume and config.out is None:
        raise InputError("resume needs the folder of the run to continue. Give it as out.")
    held = round(config.holdout * data.num_episodes)
    judged = thresholds.FEWEST_HELD_OUT <= held <= data.num_episodes - max(config.folds, 2)
    held_out, training = data.split(config.holdout, seed=config.seed) if judged else (None, data)
    shared = {name: getattr(config, name) for name in ("gamma", "horizon", "kernel", "nuisances", "max_rows", "seed")}
    if config.gamma in (None, 1) and config.horizon is None:
        shared["horizon"] = int(training.lengths.max())  # both sides of the split must mean the same return
    shared |= {"behavior": behavior, "device": config.device, "distributed": distributed}
    ascent = Ascent(training, config, policy, **shared)
    leader = ascent.objective.problem.workers.rank == 0
    if env is not None and leader:
        _check_env(env, data)

    with ExitStack() as stack:
        folder = None
        if config.out is not None:
            identity = {
                "the data's fingerprint": data.fingerprint,
                "the starting policy": _fingerprint(ascent, policy),
                "behavior": "given" if callable(behavior) else str(behavior),
            }
            folder = RunFolder(config.out, config, identity)
            if leader:
                stack.enter_context(folder.locked())
        history = _ascend(ascent, folder, resume, env if leader else None)
        if held_out is not None and shared["horizon"] is not None and held_out.timeouts.any():
            shared["horizon"] = min(shared["horizon"], int(held_out.lengths.max()))
        comparison = None if held_out is None else compare({"trained": ascent.policy}, held_out, **shared)
        scalars = [{"round": record["round"], **record["scalars"]} for record in history]
        run = Run(ascent.policy.eval(), config, scalars, comparison)
        if folder is not None and leader:
            with folder.writing():
                (folder.path / "result.json").write_text(json.dumps(run.to_dict(), indent=1))
                _export_own_module(run.policy, data, folder.path)
    if config.progress and leader:
        tqdm.write(str(run), file=sys.stderr)
    return run


def _ascend(ascent: Ascent, folder: RunFolder | None, resume: bool, env: Any) -> list[dict[str, Any]]:
    """Each round refits the nuisances, reports on the policy that they fit, steps, and saves."""
    config, objective, workers = ascent.config, ascent.objective, ascent.objective.problem.workers
    state = None if folder is None else folder.latest(resume)
    workers.sum(torch.zeros(1))  # every worker has read the folder before the leader writes to it
    done, history = (0, []) if state is None else (state["round"], state["history"])
    folder = folder if workers.rank == 0 else None
    if folder is not None:
        folder.begin()
        with folder.writing():
            board = Board(folder.path, config, history)
    quiet = not config.progress or workers.rank > 0
    bar = tqdm(desc="training", initial=min(done, config.rounds), total=config.rounds, unit="round", disable=quiet)
    with deferred_interrupts() as interrupted, bar:
        if state is None:
            ascent.begin()
        else:
            ascent.load_state_dict(state["learner"])
        # One turn more than there are rounds, to report on the final policy.
        for turn in range(done, config.rounds + 1):
            reports = config.log_every > 0 and (turn % config.log_every == 0 or turn == config.rounds)
            try:
                if reports or turn < config.rounds:
                    objective.refit(ascent.policy)
                if reports:
                    history.append(_report(ascent, turn, env))
                    bar.set_postfix(value=f"{history[-1]['scalars']['value/estimate']:.4g}")
                if turn < config.rounds:
                    ascent.ascend(turn)
                    bar.update()
            except DivergenceError as error:
                kept = f" The last good checkpoint is in {config.out}." if config.out and turn else ""
                raise DivergenceError(f"Training diverged in round {turn + 1}. {error}{kept}") from error
            if folder is not None:
                with folder.writing():
                    if reports:
                        board.log(history[-1])
                folder.save({"round": turn + 1, "learner": ascent.state_dict(), "history": history})
                with folder.writing():
                    save_policy(ascent.policy, folder.path)
            if workers.sum(torch.tensor(float(interrupted.is_set())))[0]:
                raise KeyboardInterrupt(f"Stopped after round {turn + 1}." + " Resume to go on." * bool(config.out))
    if folder is not None:  # a run killed between its last checkpoint and its policy has yet to save it
        with folder.writing():
            save_policy(ascent.policy, folder.path)
    return history


def _report(ascent: Ascent, turn: int, env: Any) -> dict[str, Any]:
    scalars, weights = measure(ascent.objective)
    if env is not None and ascent.config.rollouts:
        returns = collect(env, ascent.policy, episodes=ascent.config.rollouts, noise=0).returns
        scalars["rollout/return"] = float(returns.mean())
    return {"round": turn, "time": time.time(), "scalars": scalars, "weights": weights}


def _check_env(env: Any, data: Dataset) -> None:
    found = collect(env, episodes=1)
    sizes = [(x.observations.shape[1], x.actions.shape[1]) for x in (found, data)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The environment's observations and actions have widths {sizes[0]}, but the logs' have {sizes[1]}. "
            "Give the environment that made the logs, or none."
        )


def _fingerprint(ascent: Ascent, given: Any) -> str:
    if given is None:
        return "the clone"
    weights = torch.cat([p.detach().flatten().double().cpu() for p in ascent.policy.parameters()])
    return f"{type(ascent.policy).__name__} {hashlib.sha256(weights.numpy().tobytes()).hexdigest()[:12]}"


def _export_own_module(policy: nn.Module, data: Dataset, folder: Path) -> None:
    """A user's class cannot be rebuilt from its weights, so keep a copy that runs without it, if one can be made."""
    if type(policy) is not Actor:
        from .export import export

        with suppress(InputError):  # load_policy then asks for the class
            export(policy, folder / EXPORTED, observations=data)
