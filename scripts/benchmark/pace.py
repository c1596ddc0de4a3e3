"""The peers' published times, brought to this machine's pace. Running them all again would take many hours.

A peer's updates all cost the same, so its first checkpoint shows how long the rest would take here.
"""

from .jobs import METHODS, Record


def timed(result: Record) -> tuple[str, str]:
    """The task and the method whose first checkpoint sets a result's pace. SCOPE-RL's time is mostly FQE's."""
    return result["task"], METHODS[result["method"]].needs or result["method"]


def retimed(results: list[Record], firsts: dict[tuple[str, str], float]) -> list[Record]:
    """The results that `firsts` has seconds for, with their times scaled so that the first checkpoint takes those."""
    before = {(r["task"], r["method"], r["seed"]): r["points"][0]["seconds"] for r in results}

    def scaled(result: Record) -> Record:
        factor = firsts[timed(result)] / before[*timed(result), result["seed"]]
        return result | {"points": [point | {"seconds": factor * point["seconds"]} for point in result["points"]]}

    return [scaled(result) for result in results if timed(result) in firsts]
