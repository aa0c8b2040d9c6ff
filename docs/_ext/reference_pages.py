"""Write reference/generated/: a page for each public class, method and function."""

import inspect
from pathlib import Path

from public_interface import exported, is_property, members, returned


def parts():
    """The names in each part of the reference, by its title."""
    titles = ["Models and results", "Functions", "Returned objects", "Data sets", "Simulation"]
    found = {title: {} for title in titles} | {"Returned objects": returned()}
    for name, value in sorted(exported().items(), key=lambda item: item[0].endswith("Results")):
        found.setdefault(part_of(name, value), {})[name] = value
    return found


def part_of(name, value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return "Errors and warnings"
    if name.count(".") > 1:
        return name.split(".")[1].capitalize().replace("Datasets", "Data sets")
    return "Models and results" if inspect.isclass(value) else "Functions"


def heading(title, line="="):
    return f"{title}\n{line * len(title)}\n\n"


def table(names):
    rows = "".join(f"   ~{name}\n" for name in names)
    return f".. autosummary::\n   :toctree:\n   :nosignatures:\n\n{rows}\n"


def pages_of(name, value, made_by_users):
    """Yield the name and text of an object's page, and of its methods' pages."""
    module, _, short = name.rpartition(".")
    top = f".. currentmodule:: {module}\n\n"
    text = top + heading(short)
    if not inspect.isclass(value):
        yield name, f"{text}.. autofunction:: {short}\n"
        return
    properties = [key for key, member in members(value).items() if is_property(member)]
    methods = sorted(members(value).keys() - properties)
    text += f".. autoclass:: {short}{'' if made_by_users else '()'}\n"
    text += "   :show-inheritance:\n\n" if issubclass(value, Exception) else "\n"
    if methods:
        text += heading("Methods", "-") + table(f"{short}.{key}" for key in methods)
    if properties:
        text += heading("Properties", "-")
        text += "".join(f".. autoproperty:: {short}.{key}\n" for key in sorted(properties))
    yield name, text
    for key in methods:
        yield f"{name}.{key}", f"{top}{heading(key)}.. automethod:: {short}.{key}\n"


def write(app, config):
    pages = {}
    for number, (title, values) in enumerate(parts().items()):
        pages[f"part-{number}"] = heading(title) + table(values)
        for name, value in values.items():
            pages.update(pages_of(name, value, "Parameters\n" in (value.__doc__ or "")))
    folder = Path(app.srcdir, "reference", "generated")
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.rst"):
        if pages.get(path.stem) != path.read_text("utf-8"):
            path.unlink()
    for name, text in pages.items():
        if not (path := folder / f"{name}.rst").exists():  # an unchanged page is not built again
            path.write_text(text, "utf-8")


def setup(app):
    app.connect("config-inited", write)
