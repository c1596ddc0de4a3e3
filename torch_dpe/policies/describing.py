"""A policy in a few words, so that a report says what was valued."""

import ast
import inspect
import textwrap
from typing import Any

from .origin import origin_of
from .tabular import Rule, Tabular

_LONGEST = 600  # characters


def describe(policy: Any) -> str:
    if isinstance(policy, Tabular):
        if policy.constant is not None:
            pairs = zip(policy.action_names, policy.constant.tolist(), strict=True)
            return ", ".join(f"{name} = {value:g}" for name, value in pairs) + ", always"
        source = policy.source
        return describe(source.function) if isinstance(source, Rule) else f"a fitted {type(source).__name__}"
    if inspect.isfunction(policy):
        text = _code(policy) or f"the function {policy.__name__}"
        return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."
    if origin_of(policy) is not None:
        return "a policy that was trained from logs"
    return getattr(policy, "__qualname__", None) or f"an instance of {type(policy).__name__}"


def _code(function: Any) -> str | None:
    """Its source, with the numbers that it takes from outside, since rules made in a loop differ only in those."""
    try:
        if function.__name__ == "<lambda>":
            text = _lambda(function)
        else:
            text = textwrap.dedent(inspect.getsource(function)).strip()
        names = inspect.getclosurevars(function)
    except (OSError, TypeError, SyntaxError, ValueError):  # as for one typed at a prompt
        return None
    defaults = {name: x.default for name, x in inspect.signature(function).parameters.items()}
    outside = {**names.globals, **names.nonlocals, **defaults}
    numbers = [f"{name} = {x:g}" for name, x in outside.items() if isinstance(x, int | float)]
    return text and text + f"  # with {', '.join(numbers)}" * bool(numbers)


def _lambda(function: Any) -> str | None:
    """A line may hold several, so it is known by where its instructions lie."""
    code, tree = function.__code__, ast.parse("".join(inspect.findsource(function)[0]))
    places = [(line, start) for line, _, start, stop in code.co_positions() if line and stop]
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            body = (node.body.lineno, node.body.col_offset), (node.body.end_lineno, node.body.end_col_offset)
            same = tuple(x.arg for x in node.args.args) == code.co_varnames[: code.co_argcount]
            if same and any(body[0] <= place < body[1] for place in places):
                return ast.unparse(node)
    return None
