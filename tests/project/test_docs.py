"""The examples in the README, the docs and the docstrings run, and print what they show.

On the site, an example whose output is written ``<Figure ...>`` also shows its figure.
"""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import typing

import pandas as pd
import pytest

import marreg
from docs._ext import public_interface
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page, "pycon")], ids=page_id
)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch, request):
    source = "\n".join(code_blocks(page, "pycon"))
    if ".plot" in source:
        pyplot = pytest.importorskip("matplotlib.pyplot")
        request.addfinalizer(lambda: pyplot.close("all"))
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        source, {"__name__": "__main__"}, page.name, str(page), 0
    )
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        result = doctest.DocTestRunner(optionflags=OPTIONS).run(test)
    assert result.attempted and not result.failed


def test_the_readme_example_prints_its_output(capsys):
    (code,), (output,) = (code_blocks(PAGES[0], language) for language in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == output


def test_docstrings():
    modules = [found.name for found in pkgutil.walk_packages(marreg.__path__, "marreg.")]
    results = [
        doctest.testmod(importlib.import_module(name), optionflags=OPTIONS) for name in modules
    ]
    assert sum(result.attempted for result in results) and not any(
        result.failed for result in results
    )


def test_the_ozone_example(capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "ozone.py"))
    assert capsys.readouterr().out.count("Comparison of estimators") == 2


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_page_of_warnings_quotes_real_messages():
    page = (ROOT / "docs" / "guide" / "warnings.md").read_text("utf-8")
    quotes = re.findall(r'"(.+?)"', " ".join(re.findall(r'^\| (".+?") \|', page, re.MULTILINE)))
    texts = "\n".join(
        node.value
        for path in (ROOT / "marreg").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    assert quotes and [quote for quote in quotes if quote not in texts] == []


def public_objects():
    """Each class, function, method and property of the reference, by name."""
    objects = public_interface.exported() | public_interface.returned()
    for name, cls in list(objects.items()):
        if inspect.isclass(cls):
            members = public_interface.members(cls)
            objects |= {f"{name}.{key}": member for key, member in members.items()}
    return objects


PUBLIC = public_objects()
RETURNED = list(public_interface.returned().values())


def entries(docstring, section):
    """The lines that head the entries of a numpydoc section, and whether each has a description."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^[\w ]+\n---|\Z)", docstring, re.M | re.S)
    return re.findall(r"^(\S.*)(\n +\S)?", found[1], re.M) if found else []


def parameter_names(call):
    """As numpydoc writes them; ``**options: Unpack[Options]`` stands for the keys of Options."""
    for name, parameter in inspect.signature(call).parameters.items():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from typing.get_args(parameter.annotation)[0].__annotations__
        elif name != "self":
            stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}
            yield stars.get(parameter.kind, "") + name


def test_the_reference_finds_the_classes_that_calls_return():
    found = {cls.__name__ for cls in RETURNED}
    assert {"BootstrapResults", "Diagnostics", "SensitivityTable", "Summary"} <= found


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_give_parameters_and_returns(name):
    value = PUBLIC[name]
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert docstring
    is_class = inspect.isclass(value)
    only_returned = is_class and (issubclass(value, Exception) or is_returned(value))
    if public_interface.is_property(value) or only_returned:
        return
    parameters, returns = entries(docstring, "Parameters"), entries(docstring, "Returns")
    documented = [word for line, _ in parameters for word in line.split(" : ")[0].split(", ")]
    assert documented == list(parameter_names(value))
    assert bool(returns) == (not is_class and value.__annotations__["return"] is not None)
    assert [line for line, description in parameters + returns if not description] == []


def is_returned(cls):
    """Users get such a class from a call, and never call its constructor."""
    return cls.__name__.endswith("Results") or cls in RETURNED
