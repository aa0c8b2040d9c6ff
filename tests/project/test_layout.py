"""The layers of the source, as docs/development.md describes them."""

import ast
import sys
from collections import Counter
from pathlib import Path

import pytest

import marreg
from tests.support import OZONE, OZONE_START, ROOT

SOURCE = ROOT / "marreg"
# A module imports from its own layer and from those before it.
LAYERS = [
    *("_typing", "exceptions", "_notes", "_messages", "_limits"),
    *("_progress", "_parallel", "_sorting", "_block_matrix", "_wide_matrix", "datasets"),
    *("least_squares", "inference", "double_sum", "fitting", "diagnostics", "estimators"),
    *("inputs.data", "inputs.formulas", "inputs.specification", "inputs.requests", "inputs"),
    *("quantities", "report", "storage"),
    *("_results_base", "bootstrap", "bounds", "functional", "results"),
    *("longitudinal.mmrm", "longitudinal.estimating", "longitudinal.reading", "longitudinal"),
    *("model", "simulation"),
    *("_poolable", "pooling"),
]
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
    if path != SOURCE / "__init__.py"
}


def layer_of(name):
    return LAYERS.index(max((x for x in LAYERS if f"{name}.".startswith(f"{x}.")), key=len))


def imported_by(node):
    """What is imported when the code runs; annotations may look ahead."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_by(child)


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_imports_follow_the_order_of_the_layers():
    imports = [
        (module, name.removeprefix("marreg."))
        for module, tree in MODULES.items()
        for name in imported_by(tree)
        if name.startswith("marreg.")
    ]
    assert imports
    assert [(module, name) for module, name in imports if layer_of(name) > layer_of(module)] == []


def test_no_file_name_occurs_twice():
    assert repeated(module.rpartition(".")[2] for module in MODULES) == ["__init__"]


def test_no_class_name_occurs_twice():
    nodes = [node for tree in MODULES.values() for node in ast.walk(tree)]
    assert repeated(n.name.lstrip("_") for n in nodes if isinstance(n, ast.ClassDef)) == []


@pytest.mark.parametrize(("check", "most_files", "deepest"), [(False, 30, 10), (True, 57, 22)])
def test_the_way_from_a_call_to_a_standard_error_is_short(air, check, most_files, deepest):
    """The checks also find the balanced estimate, to compare with."""
    res = marreg.MARNonlinearRegression(OZONE, data=air, start_params=OZONE_START).fit(check=check)
    package, files, depths = Path(marreg.__file__).parent, set(), []

    def depth(frame):
        return 0 if frame.f_code.co_name == "functional" else 1 + depth(frame.f_back)

    def record(frame, event, _):
        name = frame.f_code.co_filename
        if event == "call" and name.startswith(str(package)):
            files.add(name)
        elif event == "call" and name == "<expression>":
            depths.append(depth(frame))

    sys.setprofile(record)
    try:
        assert res.functional("Ozone > 70").std_err > 0
    finally:
        sys.setprofile(None)
    assert 0 < len(files) <= most_files
    assert max(depths) <= deepest
