"""`train`: the public MPGK loop, with checkpoints, monitoring and a verdict at the end."""

from __future__ import annotations

import copy
import hashlib
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..data.dataset import Dataset, drawn_units, units_of
from ..data.transitions import Estimand
from ..envs.collection import collect
from ..errors import DivergenceError, InputError
from ..policies.origin import Origin
from ..problem.blocks import in_blocks
from ..problem.options import Options
from ..problem.problem import check_data
from ..runtime.cores import sharing_cores
from ..settings import thresholds
from ..settings.effort import training_folds
from ..settings.keywords import documented
from .ascent import Ascent
from .board import Board
from .conclusion import conclude
from .config import Config, Settings
from .fallback import Given
from .folder import RunFolder, as_it_began
from .interrupts import deferred_interrupts
from .marks import summary_of
from .run import Run
from .saving import rebuilds
from .verdict import Judge

Callback = Callable[[int, nn.Module, dict[str, float]], Any]


@documented(Config)
@torch.inference_mode(False)
@sharing_cores()
def train(
    data: Dataset,
    *,
    policy: Any = None,
    baseline: Any = None,
    config: Any = None,
    env: Any = None,
    resume: bool = False,
    callback: Callback | None = None,
    behavior: Any = None,
    distributed: bool = False,
    **settings: Unpack[Settings],
) -> Run:
    """Learn a deterministic policy from logs alone, starting from their clone or from a copy of `policy`."""
    config = Config.read(config, **settings, **({"env": env} if isinstance(env, str) else {}))
    source = config.file
    if config.out is None and (resume or config.keep == "all"):
        raise InputError(f"{'resume' if resume else 'keep'} needs the folder of the run. Give it as out.")
    config, env = as_it_began(config) if resume else config, config.env if env is None else env
    logs, data = data, in_blocks(data, config.gamma, config.horizon)
    config = replace(config, folds=(folds := training_folds(len(data)) if config.folds is None else config.folds))
    check_data(data, folds)
    held_out = _held_out(data, config, folds)
    training = data if held_out is None else data.select((~held_out).nonzero()[:, 0])
    # The estimand is settled on all the episodes, so that training and the verdict mean the same return.
    estimand = Estimand.of(data, config.gamma, config.horizon)
    options = {
        name: getattr(config, name) for name in ("kernel", "nuisances", "folds", "max_rows", "effort", "seed", "device")
    }
    options |= {"behavior": behavior, "distributed": distributed}
    understudied = config.holdout is None and folds > 1
    ascent = Ascent(training, config, policy, understudied, estimand, **options)
    config, leader = ascent.config, ascent.objective.problem.workers.rank == 0
    given = None if baseline is None else Given.baseline(baseline, ascent.objective.problem, data)
    if env is not None and leader:
        _check_env(env, data)

    with ExitStack() as stack:
        folder, origin = None, Origin.of(logs, training, summary_of(ascent.objective.problem.pool))
        if config.out is not None:
            identity = {
                "the starting policy": _fingerprint(ascent, policy),
                "behavior": "given" if callable(behavior) else str(behavior),
            }
            folder = RunFolder(config, logs, origin, identity, given.signature() if given else None)
            if leader:
                stack.enter_context(folder.locked())
        state = None if folder is None else folder.latest(resume)
        ascent.objective.problem.workers.sum(torch.zeros(1))  # all have read the folder before the leader writes to it
        if folder is not None and leader:
            saved = [ascent.policy] if given is None else [ascent.policy, ascent.actor.ruled(given.module)]
            folder.begin(source, exports=not all(map(rebuilds, saved)))
        done, history = _start(ascent, state)
        watchers = Watchers(data, folder if leader else None, env if leader else None, callback)
        rounds = _ascend(ascent, done, history, watchers)
        judge = None
        if understudied or held_out is not None:
            asked = Options.of(options | {"gamma": config.gamma, "horizon": config.horizon})
            judge = Judge(data, asked, held_out, ascent.objective.learner, config.limits, given and given.module)
        scalars = [{"round": x["round"], **x["scalars"]} for x in history]
        run = conclude(ascent, judge, data, given, origin, rounds, scalars)
        watchers.conclude(run, rounds)
    if config.progress and leader:
        tqdm.write(str(run), file=sys.stderr)
    return run


@dataclass
class Watchers:
    """All that sees a run without steering it, and the user's callback."""

    data: Dataset
    folder: RunFolder | None
    env: Any
    callback: Callback | None
    board: Board | None = None

    def report(self, ascent: Ascent, turn: int) -> dict[str, Any]:
        found, config = ascent.report(), ascent.config
        scalars = found.scalars | {f"cost_{name}/limit": limit for name, limit in ascent.limits().items()}
        if self.env is not None and config.rollouts:
            rolled = collect(self.env, ascent.policy, episodes=config.rollouts, noise=0, history=self.data.history)
            scalars["rollout/return"] = float(rolled.returns.mean())
        return {
            "round": turn,
            "time": time.time(),
            "scalars": scalars,
            "weights": found.valued.result.weights,
            "warnings": found.valued.result.warnings,
        }

    def conclude(self, run: Run, rounds: int) -> None:
        if self.folder is not None and self.board is not None:
            self.folder.conclude(run)
            with self.folder.writing():
                self.board.conclude(rounds, str(run))


def _held_out(data: Dataset, config: Config, folds: int) -> Tensor | None:
    """Which episodes [E] the actor must not see: those of `data.split`, or none if they would be too few."""
    unit = units_of(data)
    count = int(unit.max()) + 1
    held = round((config.holdout or 0) * count)
    enough = thresholds.FEWEST_HELD_OUT <= held <= count - max(folds, 2)
    return drawn_units(unit, held, config.seed) if enough else None


def _start(ascent: Ascent, state: dict[str, Any] | None) -> tuple[int, list[dict[str, Any]]]:
    """Begin, or take up a checkpoint. Returns the number of turns that are done, and their reports."""
    if state is None:
        ascent.begin()
        return 0, []
    ascent.load_state_dict(state["learner"], min(state["round"], ascent.config.rounds))
    return state["round"], state["history"]


def _ascend(ascent: Ascent, done: int, history: list[dict[str, Any]], watchers: Watchers) -> int:
    """Each round refits the nuisances, adds a report on the policy that they fit to `history`, steps, and saves.

    Returns the number of rounds that the policy has behind it.
    """
    config = ascent.config
    workers = ascent.objective.problem.workers
    folder = watchers.folder
    callback = watchers.callback
    if folder is not None:
        with folder.writing():
            watchers.board = Board(folder.path, config, history)
    quiet = not config.progress or workers.rank > 0
    bar = tqdm(desc="training", initial=min(done, config.rounds), total=config.rounds, unit="round", disable=quiet)
    with deferred_interrupts() as interrupted, bar:
        # One turn more than there are rounds, to report on the final policy.
        for turn in range(done, config.rounds + 1):
            reports, stops = config.log_every > 0 and (turn % config.log_every == 0 or turn == config.rounds), False
            if folder is not None and config.keep == "all":
                folder.save_round(turn, ascent.policy)
            try:
                if reports or callback or turn < config.rounds:
                    ascent.refit()
                record = watchers.report(ascent, turn) if reports or callback else {}
                if reports:
                    history.append(record)
                    bar.set_postfix(value=f"{record['scalars']['value/estimate']:.4g}")
                if callback is not None:
                    answer = callback(turn, copy.deepcopy(ascent.policy).eval(), dict(record["scalars"]))
                    stops = bool(workers.sum(torch.tensor(float(answer is not None and not answer)))[0])
                if turn < config.rounds and not stops:
                    ascent.ascend(turn)
                    bar.update()
            except DivergenceError as error:
                kept = f" The last good checkpoint is in {config.out}." if config.out and turn else ""
                raise DivergenceError(f"Training diverged in round {turn + 1}. {error}{kept}") from error
            if folder is not None and watchers.board is not None and reports:
                with folder.writing():
                    watchers.board.log(record)
            if stops:
                return turn
            if folder is not None:
                folder.save({"round": turn + 1, "learner": ascent.state_dict(), "history": history}, ascent.policy)
            if workers.sum(torch.tensor(float(interrupted.is_set())))[0]:
                raise KeyboardInterrupt(f"Stopped after round {turn + 1}." + " Resume to go on." * bool(config.out))
    return config.rounds


def _check_env(env: Any, data: Dataset) -> None:
    found = collect(env, episodes=1, history=data.history)
    sizes = [(x.observations.shape[1], x.actions.shape[1]) for x in (found, data)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The environment's observations and actions have widths {sizes[0]}, but the logs' have {sizes[1]}. "
            "Give the environment that made the logs, or none."
        )


def _fingerprint(ascent: Ascent, given: Any) -> str:
    if given is None:
        return "the clone"
    weights = torch.cat([p.detach().flatten().cpu().double() for p in ascent.actor.inner.parameters()])
    return f"{type(ascent.actor.inner).__name__} {hashlib.sha256(weights.numpy().tobytes()).hexdigest()[:12]}"
