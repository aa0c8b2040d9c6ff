"""Draw the figures of a page's ``pycon`` examples, which the tests run too.

An example whose output is written as ``<Figure ...>`` gets its figure below the block.
"""

import contextlib
import doctest
import io
import os
import tempfile
from pathlib import Path

from docutils import nodes
from matplotlib import pyplot

FIGURE = "<Figure"


def figures_of(source, names):
    """Run one block's examples, and yield the figures that they show."""
    for example in doctest.DocTestParser().get_examples(source):
        if example.want.startswith(FIGURE):
            yield eval(example.source, names)
        elif example.exc_msg is None:
            exec(example.source, names)


def draw(app, doctree):
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "pycon"]
    if not any(FIGURE in block.astext() for block in blocks):
        return
    pyplot.switch_backend("agg")
    folder = Path(app.doctreedir, "figures")
    folder.mkdir(parents=True, exist_ok=True)
    names = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        for i, block in enumerate(blocks):
            for j, figure in enumerate(figures_of(block.astext(), names)):
                path = folder / f"{app.env.docname.replace('/', '-')}-{i}-{j}.png"
                figure.savefig(path, dpi=150)
                image = nodes.image(
                    uri="/" + Path(os.path.relpath(path, app.srcdir)).as_posix(),
                    alt="The figure that the code above draws",
                    width=f"{90 * figure.get_figwidth():.0f}px",
                )
                block.parent.insert(
                    block.parent.index(block) + 1 + j, nodes.paragraph("", "", image)
                )
    pyplot.close("all")


def setup(app):
    app.connect("doctree-read", draw, priority=400)  # before Sphinx collects the images
