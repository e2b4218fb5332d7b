"""The documentation site. `scripts/site` builds it."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import torchgb

project, version = "torchgb", torchgb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchgb", False
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"  # Docstrings mark code as Markdown does.
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
autodoc_preserve_defaults, python_maximum_signature_line_length = True, 90
napoleon_use_ivar, add_module_names, smartquotes = True, False, False
strip_signature_backslash = True  # Or fitted attributes lose their last underscore.

# A page of plain Markdown cannot hold docstrings, so these hang below the list of public names.
_REFERENCE = (
    "```{toctree}\n:glob:\n:maxdepth: 1\n:caption: From the docstrings\n\nreference/*\n```\n"
)


def _add_navigation(app: Any, name: str, source: list[str]) -> None:
    """Make the sidebar from the lists in index.md, which thus stays plain Markdown."""
    if name == "api":
        source[0] = source[0].replace("\n## ", f"\n{_REFERENCE}\n## ", 1)
    if name == "index":
        for section in source[0].split("\n## ")[1:]:
            links = re.findall(r"^- \[(.*)\]\((.*)\.md\)", section, re.MULTILINE)
            entries = "\n".join(f"{title} <{page}>" for title, page in links)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def _write_math(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site loads no script from elsewhere."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def _from_scikit_learn(app: Any, what: str, name: str, *rest: Any) -> bool | None:
    """Skip the methods that scikit-learn adds to an estimator."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _from_scikit_learn)
    app.connect("source-read", _add_navigation)
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
