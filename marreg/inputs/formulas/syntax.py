"""The text of formulas and expressions, with the habits that users bring from R and Stata."""

import ast
import re

MAX_CHARACTERS = 50_000
MAX_BRACKETS = 50
MAX_OPERATION_DEPTH = 200
_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")

QUOTING = 'Write a name that holds spaces or punctuation, or is a Python keyword, as Q("my name").'

# As in R, Stata and DataFrame.query. In Python, ^ is an exclusive or, and "a > 1 & b" compares a
# with "1 & b".
_OPERATORS = {"^": "**", "&": " and ", "|": " or ", "!": " not "}
_OPERATOR = re.compile(r"\^|&(?:\s*&)?|\|(?:\s*\|)?|!(?!=)")
_FOREIGN_MARKS = {
    "#": "For an interaction, write a:b, or a*b with the main effects.",
    "`": QUOTING,
    "$": f"Write a column's name alone, without the frame's. {QUOTING}",
    "%in%": 'Write: name in ["a", "b"].',
}
RESPONSE_SUMMARIES = {
    "mean": "mean()",
    "sd": "std()",
    "std": "std()",
    "var": "var()",
    "median": "quantile(0.5)",
}
FOREIGN_NAMES = {
    **dict.fromkeys(("factor", "i"), "For categories, write C(name)."),
    **dict.fromkeys(("ns", "s", "rcs"), "For a spline, write cr(x, df=4) or bs(x, df=4)."),
    **dict.fromkeys(("ifelse", "cond"), "Write where(condition, a, b)."),
    **dict.fromkeys(("TRUE", "FALSE"), "Write True or False."),
    **dict.fromkeys(RESPONSE_SUMMARIES, "Write x.mean(), x.std(), x.var() or x.median()."),
    **dict.fromkeys(("pmax", "pmin"), "Write maximum(a, b) or minimum(a, b)."),
    "poly": "For a polynomial, write x + I(x**2).",
    "relevel": 'For a reference level, write C(name, Treatment("level")).',
    "offset": 'Pass it to the model or regression(), as offset="log(years)" or exposure="years".',
    "cbind": "A model has one response.",
    "ln": "Write log().",
    "c": "Write a list as [1, 2], and a continuous covariate by its name alone.",
}


def check_text(text: str) -> None:
    _check_size(text)
    bare = without_quoted(text)
    for mark, advice in _FOREIGN_MARKS.items():
        if mark in bare:
            raise ValueError(f"Could not read {shown(text)}, because of its {mark!r}. {advice}")
    if re.search(r"\bas\s*\.\s*factor\b", bare):
        raise ValueError(f"Could not read {shown(text)}. {FOREIGN_NAMES['factor']}")
    if len(re.findall(r"[([{]", bare)) != len(re.findall(r"[)\]}]", bare)):
        raise ValueError(f"Could not read {shown(text)}: its brackets do not match.")


def without_quoted(text: str) -> str:
    """Blank out string literals, keeping positions."""
    return _QUOTED.sub(lambda match: " " * len(match.group()), text)


def _check_size(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"The formula or expression has {len(text):,} characters; the limit is "
            f"{MAX_CHARACTERS:,}. Compute its parts as columns, or pass arrays."
        )
    depth = 0
    for bracket in re.findall(r"[][(){}]", without_quoted(text)):
        depth += 1 if bracket in "([{" else -1
        if depth > MAX_BRACKETS:
            raise ValueError(
                f"The formula or expression nests brackets more than {MAX_BRACKETS} deep. "
                "Compute its inner parts as columns."
            )


def shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 200 else text[:200] + "...")


def outside_brackets(text: str) -> str:
    """Blank out strings and whatever stands in brackets, keeping positions."""
    depth, kept = 0, []
    for mark in without_quoted(text):
        depth += (mark in "([{") - (mark in ")]}")
        kept.append(mark if depth == 0 else " ")
    return "".join(kept)


def sides(formula: str) -> tuple[str, str]:
    """The left side, empty if there is none, and the right."""
    check_text(formula)
    position = outside_brackets(formula).find("~")
    left, right = formula[: max(position, 0)], formula[position + 1 :]
    if not right.strip():
        raise ValueError(
            f"The formula {shown(formula)} has no right side. For a constant, write 1."
        )
    return left, right


def syntax_tree(text: str) -> ast.expr:
    check_text(text)
    if not text.strip():
        raise ValueError('The expression is empty. Write one such as "y > 3".')
    too_deep = ValueError(
        f"The expression chains more than {MAX_OPERATION_DEPTH} operations. "
        "Compute its parts as columns, or pass a function."
    )
    try:
        tree = ast.parse(f"({_as_python(text)}\n)", mode="eval").body
    except SyntaxError as error:
        reason = error.msg.partition(".")[0]
        raise ValueError(
            f"Could not read {shown(text)}: {reason}. Write Python arithmetic. {QUOTING}"
        ) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_OPERATION_DEPTH + 2):
        for node in level:
            _check_node(node, text)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise too_deep


def _as_python(text: str) -> str:
    pieces, start = [], 0
    for match in _OPERATOR.finditer(without_quoted(text)):
        pieces += [text[start : match.start()], _OPERATORS[match[0][0]]]
        start = match.end()
    return "".join(pieces) + text[start:]


def _check_node(node: ast.AST, text: str) -> None:
    match node:
        case ast.Yield() | ast.YieldFrom() | ast.Await():
            raise ValueError(f"Could not read {shown(text)}. {QUOTING}")
        case ast.BinOp(left=ast.Compare(), op=ast.Pow(), right=ast.Compare()):
            raise ValueError(f"In {shown(text)}, ^ is a power. For an exclusive or, write !=.")
