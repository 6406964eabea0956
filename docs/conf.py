"""Sphinx's settings for the site that build.py makes."""

import json
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

from markuplake import __version__

project = "markuplake"
release = __version__
extensions = ["myst_parser"]
exclude_patterns = ["files"]
smartquotes = False  # which would make a dash of a flag's two hyphens
highlight_language = "text"
suppress_warnings = ["misc.highlighting_failure"]  # an example may leave out its middle

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

html_theme = "furo"
html_title = f"markuplake {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_use_index = html_show_copyright = html_show_sphinx = False


def write_mathml(writer, node):
    """A formula as MathML, which browsers draw with no script."""
    is_block = isinstance(node, nodes.math_block)
    # The converter knows two things by other names, and an alphabet's letter only in braces.
    tex = node.astext().replace("{aligned}", "{align*}").replace(r"\arg", r"\operatorname{arg}")
    tex = re.sub(r"(\\math(?:bb|bf|cal)) +(\w)", r"\1{\2}", tex)
    try:
        mathml = convert(tex, display="block" if is_block else "inline")
    except Exception as error:  # its errors have no common base
        mathml = f"\\{type(error).__name__}"
    if unknown := re.search(r"\\\w+|<mi>&</mi>", mathml):
        getLogger(__name__).warning("cannot draw %s: %s", tex, unknown[0], location=node)
    # It shrinks a dot or a hat like an exponent, and leaves no space around a function's name.
    mathml = mathml.replace("<mover>", '<mover accent="true">')
    mathml = re.sub(r"<mi>(ln|log|exp)</mi>", r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', mathml)
    writer.body.append(f'<span class="formula">{mathml}</span>' if is_block else mathml)
    raise nodes.SkipNode


_texts = {}


def keep_text(app, page, template, context, doctree):
    """Search fetches each page that it finds for an excerpt, which a page opened as a file may not
    do. So the pages' text goes in a script, which the search page alone loads."""
    if doctree:
        _texts[f"{page}.html"] = context["body"]
    elif page == "search":
        app.add_js_file("pages.js")
        app.add_js_file("search.js")


def write_texts(app, error):
    if not error:
        script = Path(app.outdir) / "_static" / "pages.js"
        script.write_text(f"const PAGES = {json.dumps(_texts)};", encoding="utf-8")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("html-page-context", keep_text)
    app.connect("build-finished", write_texts)
