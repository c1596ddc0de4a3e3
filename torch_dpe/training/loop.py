"""`train`: the public MPGK loop, with checkpoints, monitoring and a verdict at the end."""

from __future__ import annotations

import copy
import hashlib
import json
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..data.dataset import Dataset, drawn_units, units_of
from ..envs.collection import collect
from ..errors import DivergenceError, InputError
from ..estimation.monitoring import refit_and_measure
from ..io.atomic import write_file
from ..policies.origin import Origin, set_origin
from ..problem.blocks import in_blocks
from ..problem.options import Options
from ..problem.problem import check_data
from ..runtime.cores import sharing_cores
from ..settings import thresholds
from ..settings.keywords import documented
from .actor import Actor
from .ascent import Ascent
from .board import Board
from .config import Config, Settings
from .folder import RunFolder
from .interrupts import deferred_interrupts
from .run import Run
from .saving import EXPORTED, POLICY, RESULT, SAFE_POLICY, save_origin, save_policy
from .verdict import Judge


@documented(Config)
@torch.inference_mode(False)
@sharing_cores()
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
    logs, data = data, in_blocks(data, config.gamma, config.horizon)
    check_data(data, config.folds)
    if resume and config.out is None:
        raise InputError("resume needs the folder of the run to continue. Give it as out.")
    held_out = _held_out(data, config)
    training = data.select((~held_out).nonzero()[:, 0]) if held_out.any() else data
    shared: dict[str, Any] = {
        name: getattr(config, name) for name in ("gamma", "horizon", "kernel", "nuisances", "max_rows", "seed")
    }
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
                "the data's fingerprint": logs.fingerprint,
                "the starting policy": _fingerprint(ascent, policy),
                "behavior": "given" if callable(behavior) else str(behavior),
            }
            folder = RunFolder(config.out, config, identity)
            if leader:
                stack.enter_context(folder.locked())
        origin = Origin.of(logs, training)
        done, history = _start(ascent, origin, folder, resume)
        # Only now, since the rounds leave a core free and the start does not.
        judging = Judge.in_the_making(data, Options.of(shared | {"folds": 2}), held_out)
        judge = stack.enter_context(judging) if held_out.any() else lambda: None
        _ascend(ascent, done, history, folder if leader else None, env if leader else None)
        scalars = [{"round": record["round"], **record["scalars"]} for record in history]
        run = _conclude(ascent, judge(), scalars)
        set_origin(run.policy, origin.judged(run.verdict))
        set_origin(run.safe_policy, origin)
        if folder is not None and leader:
            with folder.writing():
                save_policy(run.safe_policy, folder.path / SAFE_POLICY)
                for policy, name in ((run.policy, POLICY), (run.safe_policy, SAFE_POLICY)):
                    _export_own_module(policy, data, (folder.path / name).with_suffix(EXPORTED))
                write_file(folder.path / RESULT, json.dumps(run.to_dict(), indent=1))
    if config.progress and leader:
        tqdm.write(str(run), file=sys.stderr)
    return run


def _held_out(data: Dataset, config: Config) -> Tensor:
    """Which episodes [E] the actor must not see: those of `data.split`, or none if they would be too few."""
    unit = units_of(data)
    count = int(unit.max()) + 1
    held = round(config.holdout * count)
    if not thresholds.FEWEST_HELD_OUT <= held <= count - max(config.folds, 2):
        held = 0
    return drawn_units(unit, held, config.seed)


def _conclude(ascent: Ascent, judge: Judge | None, history: list[dict[str, float]]) -> Run:
    config, policy, path = ascent.config, ascent.policy.eval(), ascent.path
    units = ascent.objective.problem.estimand.in_words()
    if judge is None:
        return Run(policy, path.at(0, policy), config, history, None, 0, None, units)
    found = judge(policy, path, config.rounds)
    safe = copy.deepcopy(policy) if found.safe_round == config.rounds else path.at(found.safe_round, policy)
    return Run(policy, safe, config, history, found.comparison, found.safe_round, found.safe_comparison, units)


def _start(ascent: Ascent, origin: Origin, folder: RunFolder | None, resume: bool) -> tuple[int, list[dict[str, Any]]]:
    """Begin, or take up the last checkpoint. Returns the number of turns that are done, and their reports."""
    workers = ascent.objective.problem.workers
    state = None if folder is None else folder.latest(resume)
    workers.sum(torch.zeros(1))  # every worker has read the folder before the leader writes to it
    if folder is not None and workers.rank == 0:
        folder.begin()
        with folder.writing():
            save_origin(origin, folder.path)
    if state is None:
        ascent.begin()
        return 0, []
    ascent.load_state_dict(state["learner"], min(state["round"], ascent.config.rounds))
    return state["round"], state["history"]


def _ascend(ascent: Ascent, done: int, history: list[dict[str, Any]], folder: RunFolder | None, env: Any) -> None:
    """Each round refits the nuisances, adds a report on the policy that they fit to `history`, steps, and saves."""
    config, objective, workers = ascent.config, ascent.objective, ascent.objective.problem.workers
    if folder is not None:
        with folder.writing():
            board = Board(folder.path, config, history)
    quiet = not config.progress or workers.rank > 0
    bar = tqdm(desc="training", initial=min(done, config.rounds), total=config.rounds, unit="round", disable=quiet)
    with deferred_interrupts() as interrupted, bar:
        # One turn more than there are rounds, to report on the final policy.
        for turn in range(done, config.rounds + 1):
            reports = config.log_every > 0 and (turn % config.log_every == 0 or turn == config.rounds)
            try:
                if reports:
                    history.append(_refit_and_report(ascent, turn, env))
                    bar.set_postfix(value=f"{history[-1]['scalars']['value/estimate']:.4g}")
                elif turn < config.rounds:
                    objective.refit(ascent.policy)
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
                    save_policy(ascent.policy, folder.path / POLICY)
            if workers.sum(torch.tensor(float(interrupted.is_set())))[0]:
                raise KeyboardInterrupt(f"Stopped after round {turn + 1}." + " Resume to go on." * bool(config.out))
    if folder is not None:  # a run killed between its last checkpoint and its policy has yet to save it
        with folder.writing():
            save_policy(ascent.policy, folder.path / POLICY)


def _refit_and_report(ascent: Ascent, turn: int, env: Any) -> dict[str, Any]:
    scalars, weights = refit_and_measure(ascent.objective, ascent.policy)
    scalars["value/logging"] = ascent.logging_value
    if env is not None and ascent.config.rollouts:
        history = ascent.objective.problem.data.history
        returns = collect(env, ascent.policy, episodes=ascent.config.rollouts, noise=0, history=history).returns
        scalars["rollout/return"] = float(returns.mean())
    return {"round": turn, "time": time.time(), "scalars": scalars, "weights": weights}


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
    weights = torch.cat([p.detach().flatten().cpu().double() for p in ascent.policy.parameters()])
    return f"{type(ascent.policy).__name__} {hashlib.sha256(weights.numpy().tobytes()).hexdigest()[:12]}"


def _export_own_module(policy: nn.Module, data: Dataset, file: Path) -> None:
    """A user's class cannot be rebuilt from its weights, so keep a copy that runs without it, if one can be made."""
    if type(policy) is not Actor:
        from .export import export

        with suppress(InputError):  # load_policy then asks for the class
            export(policy, file, observations=data)
