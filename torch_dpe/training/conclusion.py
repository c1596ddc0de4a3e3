"""From the end of the ascent to a Run: the verdict, the safe policy, and what each policy remembers."""

from __future__ import annotations

from typing import Any

from torch import nn

from ..data.dataset import Dataset
from ..policies.origin import Origin, set_origin
from .ascent import Ascent
from .fallback import Given
from .run import Run
from .verdict import BASELINE, START, Judge


def conclude(
    ascent: Ascent,
    judge: Judge | None,
    data: Dataset,
    baseline: Given | None,
    origin: Origin,
    rounds: int,
    history: list[Any],
) -> Run:
    actor, climbers = ascent.actor, (ascent.actor, *ascent.understudies)
    for climber in climbers:
        climber.path.record(rounds, climber.inner, always=True)

    def at(point: float) -> list[nn.Module]:
        return [x.ruled(x.path.at(point, x.inner)).eval() for x in climbers]

    # The imitation of the logs is not among these: the user never had it, and it may do what nobody did.
    given = {} if baseline is None else {BASELINE: baseline}
    if not ascent.starts_from_clone:
        given[START] = Given(actor.path.at(0, actor.inner), data)
    # The rules go around even one that obeys them on the logs, so that they hold for new rows too.
    obeying = {name: ruled for name, x in given.items() if x.obeys(ruled := actor.ruled(x.module))}
    stretches = [[x for x in points if x < rounds] for points in actor.path.stretches if points[0] < rounds]
    found = None if judge is None else judge(at, rounds, stretches, obeying.get(START))

    safe, fallback, faults = None, None, {}
    if found and found.safe:
        set_origin(safe := at(found.safe_round)[0], origin)
    else:
        for name in given:
            if name not in obeying:
                faults[name] = "breaks the rules on the logged rows"
            elif unkept := found.unkept[name] if found else list(ascent.config.limits):
                faults[name] = f"is not shown to keep the limit on {', '.join(unkept)}"
            else:
                set_origin(safe := obeying[name], origin.untrained())
                fallback = name
                break
    units = ascent.objective.problem.estimand.in_words()
    run = Run(ascent.policy.eval(), safe, ascent.config, history, found, rounds, units, fallback, faults)
    set_origin(run.policy, origin.judged(None if run._last_is_safe else run.verdict))
    return run
