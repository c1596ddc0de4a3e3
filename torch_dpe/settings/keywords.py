"""What each keyword means. `help()` and the command line read it from here, and the defaults from the code."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

MEANINGS = {
    # Estimating
    "gamma": "The discount. Alone, it asks for the infinite discounted sum.",
    "horizon": "Stop the sum after this many steps. With no gamma either, it is the longest logged episode.",
    "estimator": "mdr, dm, is, cdrk, cdrd, mdrk or mdrd for a value, and mpg, dpg, ispg, cpgk, cpgd, mpgk or mpgd for "
    "a gradient. The first of each is the default.",
    "smoothing": "1 integrates q over the kernel, and 0 plugs in the action. Each estimator has its own default.",
    "bandwidth": "auto, bootstrap, or the kernel's standard deviation: one number, or one for each action.",
    "kernel": "gaussian, biweight or triweight.",
    "folds": "The number of cross-fitting folds.",
    "behavior": "The logging policy, as a function that returns a torch distribution; or fitted, to ignore logged "
    "propensities.",
    "nuisances": "How q and w are learnt: neural, sieve, their settings, or an object with fit_q or fit_w.",
    "max_rows": "Fit the nuisances on about this many transitions at most.",
    "effort": "Scales the work of every fit: 0.25 takes about a quarter of the steps, and 4 four times as many.",
    "seed": "The seed of the folds and the networks.",
    "device": "Where the nuisances run, such as cpu or cuda. The default is the CPU, but an estimate follows a "
    "policy that is on CUDA.",
    "distributed": "Share the job over torch's default process group.",
    # Curves
    "actions": "The constant actions to value: numbers, rows [G, A], or a dict of them by the action's name. A name "
    "alone takes a grid from the logs.",
    "shifts": "What to add to the policy's actions, or with no policy to those that were given, in the same forms.",
    # Gradients
    "directions": "Rows [D, P] along which to give errors: by default each parameter of a small actor, and a few "
    "random unit vectors for a large one.",
    "correction": "The share of the doubly robust terms to keep, from 0 to 1. auto lets their measured noise decide.",
    "reach": "How far ahead the gradient follows the policy's visits. Below 1, it starts from every logged state.",
    "batch_size": "The rows in one step of the actor. None, or in a Config 0, takes all of them.",
    "refit_rows": "Let each refit take another part of the logs, of about this many rows. None, or in a "
    "Config 0, takes all.",
    "imagined": "States from the one-step model's roll-outs to train in, for each logged one.",
    "caution": "How strongly those roll-outs are guarded against the model's mistakes, from 0 to 2.",
    "max_coefficient": "Cap each row's pull on its action at this multiple of the mean.",
    "critic": "Your own q, as a function of observations and actions, or a list of them to average.",
    "refit_every": "Refit after so many calls, with train's defaults for the other settings. None leaves that to you.",
    # Training
    "baseline": "A policy in use, which the verdict and the safe policy must beat in place of the logging policy.",
    "callback": "A function of (round, policy, metrics), called after each refit. It may return False to stop.",
    "keep": "last, or all to save every round's policy for load_policy(path, round=).",
    "limits": "For each cost, the most that its expected sum may be, or logs for the logging policy's.",
    "allowed": "Rules that every action obeys: an Allowed, or a table of its keywords.",
    "policy": "A module to start from, which is copied. The default is the logs' clone.",
    "config": "A Config, a mapping or a TOML file. Keywords override it.",
    "resume": "Continue the run in `out` exactly, or start it if there is none.",
    "hidden": "The widths of the default actor's layers.",
    "clone_steps": "Steps of behaviour cloning.",
    "rounds": "How many times the nuisances are refitted.",
    "steps": "The actor's optimiser steps in each round.",
    "optimizer": "adam or sgd.",
    "learning_rate": "The actor's learning rate.",
    "parameter_bounds": "[low, high], or those by parameter name, onto which parameters are projected after each step.",
    "trust": "How far a usual state's action moves in a round, in standard deviations of the logs' exploration.",
    "pull": "The pull toward what the logs do; a state settles 1 / pull deviations away. 0 also lifts the fence.",
    "holdout": "A share of the episodes to keep from the actor, for the verdict. With None every episode does both.",
    "log_every": "Rounds between reports, or 0 for none.",
    "rollouts": "Episodes that a report rolls out in `env`.",
    "progress": "Show a progress bar, and after training the verdict. None shows it on a terminal or in a notebook.",
    "out": "The run's folder.",
    "env": "An environment, or its name. Roll-outs in it are only reported.",
    "data": "For the command line: the file of logs.",
    "load": "For the command line: a table of load's keywords.",
    "collect": "For the command line, in place of data: a table with episodes, policy and noise, to log from env.",
}


def documented(more: Any = None, **own: str) -> Callable[[T], T]:
    """List a function's keywords in its docstring and signature, with the fields of the dataclass `more` among them.

    A keyword that means something else here than usual has its `own` meaning.
    """
    meanings = MEANINGS | own

    def decorate(function: T) -> T:
        signature = inspect.signature(function)
        parameters = {name: x for name, x in signature.parameters.items() if x.kind != x.VAR_KEYWORD}
        for field in fields(more) if more else ():
            default = field.default if field.default_factory is MISSING else field.default_factory()
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.setdefault(field.name, inspect.Parameter(field.name, keyword, default=default))
        lines = [
            textwrap.fill(f"{x.name}={x.default!r}: {meanings[x.name]}", 100, subsequent_indent="    ")
            for x in parameters.values()
            if x.kind == x.KEYWORD_ONLY
        ]
        listed = textwrap.indent("\n".join(lines), "    ")
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nKeywords, with their defaults:\n{listed}"
        if more and inspect.isfunction(function):
            function.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        return function

    return decorate
