"""The right side of a patsy formula as terms, each a list of its factors' code."""

import re
import tokenize
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from marreg.inputs.data import limits
from marreg.inputs.formulas.syntax import (
    QUOTING,
    check_text,
    outside_brackets,
    shown,
    without_quoted,
)

IF_NONLINEAR = (
    "If the formula has parameters, name them: start_params={'a': 1} or param_names=['a']."
)


def parse_terms(right_side: str) -> list[list[str]]:
    check_text(right_side)
    bare = outside_brackets(right_side)
    if re.search(r"(^|[\s+*:-])\.($|[\s+*:^-])", bare):
        raise ValueError("R's '.' for all other columns is not supported. Name the covariates.")
    if "~" in bare:
        raise ValueError("A formula has one '~', between the response and the covariates.")
    try:
        nodes = _from_the_leaves(parse_formula(f"~ {right_side}"))
        limits.check_design(1, limits.count_terms(nodes), "the expansion of the formula")
        _refuse_lost_powers(nodes)
        terms = _expanded(nodes).rhs_termlist
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, AssertionError) as error:
        reason = getattr(error, "message", None) or next(iter(error.args), "invalid syntax")
        advice = "For interactions up to an order, write (a + b)**2." if ")^" in right_side else ""
        if re.search("!(?!=)", without_quoted(right_side)):
            advice = "In a patsy formula, write not for !."
        raise ValueError(
            f"Could not read the formula {shown(right_side)}: {reason}. "
            f"{advice or QUOTING} {IF_NONLINEAR}"
        ) from None
    if not terms:
        raise ValueError("The formula has no terms. Write 'y ~ 1' for a constant mean.")
    codes = [[factor.code for factor in term.factors] for term in terms]
    for code in {code for term in codes for code in term if "|" in code}:
        if "|" in outside_brackets(code) and not re.search(r"[<>=]", code):
            raise ValueError(
                f"{code!r} looks like a random or absorbed effect, which is not supported. For "
                "fixed effects, add C(group); for a logical or, write I(a | b)."
            )
    return codes


def _refuse_lost_powers(nodes: list[Any]) -> None:
    """Raise for x**2, which to patsy is the interaction of x with itself, and so just x."""
    for node in nodes:
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            power = node.origin.relevant_code()
            raise ValueError(
                f"In a patsy formula, {power} is the same as {node.args[0].token.extra}. "
                f"For the power, write I({power})."
            )


def _from_the_leaves(tree: Any) -> list[Any]:
    """Every node, after its arguments. A sum is as deep as it is long, too deep for recursion."""
    nodes, waiting = [], [tree]
    while waiting:
        nodes.append(waiting.pop())
        waiting += nodes[-1].args
    return nodes[::-1]


def _expanded(nodes: list[Any]) -> patsy.ModelDesc:
    """patsy's evaluation, with each operator's value at hand before its parent asks for it."""
    evaluator, values = Evaluator(), dict[int, Any]()
    recursive = evaluator.eval
    evaluator.eval = lambda node: values.pop(id(node), None) or recursive(node)
    for node in nodes[:-1]:
        if node.args:
            values[id(node)] = recursive(node)
    return recursive(nodes[-1], require_evalexpr=False)
