"""The one table of what logs call their fields."""

import re
from collections.abc import Collection, Iterable

NAMES = {
    "observations": ("observations", "observation", "obs", "states", "state", "context"),
    "actions": ("actions", "action", "acts", "act"),
    "rewards": ("rewards", "reward", "rews", "rew", "next.reward"),
    "next_observations": (
        *("next_observations", "next_observation", "next_obs", "next_states", "next_state"),
        *("new_obs", "obs_next"),
    ),
    "terminals": ("terminals", "terminal", "terminations", "terminated", "terminateds"),
    "timeouts": ("timeouts", "timeout", "truncations", "truncated", "truncateds", "next.truncated"),
    "dones": ("dones", "done", "next.done"),  # either kind of end
    "ends": ("episode_terminals", "episode_ends"),
    "starts": ("episode_starts", "is_first"),
    "finals": ("is_last",),  # rows that hold a final observation, and no step
    "absorbing": ("is_terminal",),  # rows whose observation follows a real ending
    "episode": ("episode", "episode_id", "episode_ids", "episode_index", "eps_id", "traj_id", "traj_ids"),
    "time": ("frame_index", "t", "step", "timestep"),
    "lengths": ("lengths", "episode_lengths", "traj_lengths"),
    "splits": ("indices",),  # the rows at which the second and later episodes start
    "mask": ("mask", "masks", "valid", "attention_mask"),
    "log_probs": ("log_probs", "log_prob", "action_log_probs", "infos/action_log_probs", "action_logp"),
    "densities": ("pscore", "action_prob"),
}
REQUIRED = ("observations", "actions", "rewards")
LOOSE = ("episode", "time", "lengths", "splits", "mask", "densities")  # whose usual names have other uses too
PART = "observation."  # LeRobot's prefix for each part of an observation
# Keys that hold more of what was observed, beside the usual one.
SEEN = r"^(obs|observations?)[./]|^(images?|imgs?|pixels|rgb|camera)$|^(language_)?instructions?$"

# What a key that goes unused may be, and the keyword that would put it to use.
_HINTS = {
    "next_observations": r"^next[_./ ](?!reward|done|success|act)|[_. ]next$|^new_(obs|state)|^obs2$",
    "log_probs": r"log_?(prob|p$|pi|lik|dens)|pscore|propensit|action_prob",
    "timeouts": r"truncat|time_?out|time_?limit",
    "terminals": r"termina|(^|[_.])dones?$",
    "costs": r"^costs?$",
    "episode": r"^(episodes?|eps?|traj(ectory)?)([_ ]?(ids?|index|idx|number))?$",
}


def successor_keys(key: str) -> list[str]:
    """The usual names for the successors of the observations under `key`."""
    if key in NAMES["observations"]:
        return [f"next_{key}", *NAMES["next_observations"]]
    return [f"next_{key}", f"next.{key}", f"next/{key}", f"new_{key}", f"{key}_next"]


def unused_notes(keys: Iterable[str], filled: Collection[str]) -> list[str]:
    """A note for the keys that look as if they belong to a role that nothing fills."""
    keys, notes = list(keys), []
    for role, pattern in _HINTS.items():
        if role not in filled and (found := [repr(key) for key in keys if re.search(pattern, key.lower())]):
            what = "log densities" if role == "log_probs" else role.replace("_", " ")
            notes.append(f"Made no use of {', '.join(found[:5])}. If that gives the {what}, name it with {role}=.")
    return notes
