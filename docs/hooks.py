"""Build mathematics and highlighting into the manual, so that it loads nothing from another site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from pygments.formatters import HtmlFormatter

# The first is what the arithmatex extension leaves of $ and $$; the second is a docstring's :math: role.
TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
ROLE = re.compile(r":math:<code>(.*?)</code>", re.DOTALL)
FUNCTION = re.compile(r"<m[io]>(exp|log|min|max|det|sin|cos)</m[io]>")
STYLE = """
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.rst-content table.docutils td code { white-space: pre-wrap; }
.rst-content div.highlight pre { margin: 0; padding: 0; }
.rst-content div.highlight pre code { border: 0; }
.wy-nav-content { max-width: 920px; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math; }
math[display="block"] { margin: 0 0 24px; padding: 8px 0; overflow: auto hidden; }
"""


def mathml(tex: str, display: str) -> str:
    """Convert TeX, and refuse a command that the converter would pass on as text."""
    converted = convert(html.unescape(tex), display=display)
    if unknown := re.findall(r"\\[a-zA-Z]+", converted):
        raise ValueError(f"{unknown} cannot be converted to MathML, in: {tex}")
    return FUNCTION.sub(
        r'<mo lspace="0.15em" rspace="0.1em" movablelimits="true">\1</mo>', converted
    )


def on_page_content(content: str, **_: object) -> str:
    """Replace a page's TeX by MathML, which browsers draw themselves, and tidy its code."""
    content = TEX.sub(lambda m: mathml(m[2], "block" if m[1] == "div" else "inline"), content)
    # GitHub needs a backslash before a bar in a table's code, and Python-Markdown would show it.
    content = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)
    content = content.replace('<span class="bp">cls</span><span class="p">,</span> ', "")
    return ROLE.sub(lambda m: mathml(m[1], "inline"), content)


def on_post_build(config: dict[str, str]) -> None:
    """Write the style sheet that `mkdocs.yml` names."""
    colours = HtmlFormatter(style="friendly").get_token_style_defs(".highlight")
    Path(config["site_dir"], "manual.css").write_text("\n".join([*colours, STYLE]), "utf-8")
