"""The manual's settings. `bash .ci/run manual` builds it from the project's root, to take in the notebooks."""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

from sphinx.util import logging

import opalg

project, release, copyright = "opalg", opalg.__version__, "the opalg developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
root_doc, include_patterns = "docs/index", ["docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb", "CHANGELOG.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # they are stored with their output, and CI runs them in a step of its own
html_theme, html_title, html_show_sourcelink = "furo", "opalg", False
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
# These serve other parts of pta.
autodoc_default_options["exclude-members"] = "amplitudes, default_broadening, extent, restore, sharp_poles, watched"
autodoc_typehints = "none"

# Every name in the __all__ of these modules must be in the reference.
PUBLIC = ["opalg", "pta", "pta.baths", "pta.dmft", "models.aim", "models.figures", "models.nrg", "models.workers"]
PUBLIC += ["models", "models.materials"]
PUBLIC += [f"models.{name}" for name in importlib.import_module("models.cli.flags").CATALOGUE]


def as_rest(app, what, name, obj, options, lines):
    """Docstrings are plain text with Markdown tables, where reST would take | and * for markup."""
    done, in_example = [], False
    for line in lines:
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line))
        if in_example:
            done.append(line)
        elif line.startswith("|"):
            first, *cells = (cell.strip() for cell in line.strip("|").split(" | "))
            if not (done and done[-1].startswith("     - ")):
                done += [".. list-table::", "   :header-rows: 1", ""]
            done += [] if "---" in first else [f"   * - {first}", *(f"     - {cell}" for cell in cells)]
        else:
            parts = re.split("(`[^`]*`)", line)
            done.append("".join(x if x.startswith("`") else re.sub(r"([|*]|_\b)", r"\\\1", x) for x in parts))
    lines[:] = done


def list_values(app, what, name, obj, options, lines):
    """Operators, parameters and models have no docstring of their own, so the reference shows their values."""
    for key in getattr(obj, "__all__", ()) if what == "module" else ():
        if not (callable(value := getattr(obj, key)) or inspect.ismodule(value)):
            lines += ["", f".. py:data:: {key}", f"   :value: {textwrap.shorten(repr(value), 110)}", ""]


def check_reference(app, env):
    listed = env.domains["py"].objects
    for module in PUBLIC:
        for name in (source := importlib.import_module(module)).__all__:
            # A class that two modules offer is described once, under the name of the file that defines it too.
            home = f"{getattr(getattr(source, name), '__module__', '')}.{name}"
            if f"{module}.{name}" not in listed and not (inspect.isclass(getattr(source, name)) and home in listed):
                logging.getLogger(__name__).warning(f"The public name {module}.{name} is missing from the reference.")


def write_front_page(app, error):
    Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=docs/index.html">')


def setup(app):
    app.connect("autodoc-process-docstring", as_rest)
    app.connect("autodoc-process-docstring", list_values)
    app.connect("env-check-consistency", check_reference)
    app.connect("build-finished", write_front_page)
