"""A study's report: one HTML file that needs no other, and holds no script."""

import base64
from collections.abc import Mapping
from html import escape

from jaxuq._cli.study.findings import Findings
from jaxuq._core.display import printable
from jaxuq._core.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 68rem;
  margin: 0 auto; padding: 1rem 1.2rem 3rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #d5dae2; margin-top: 2.2rem; }
nav a { margin-right: 1rem; color: #1a5fb4; white-space: nowrap; }
section > div { overflow-x: auto; margin: 0.8rem 0; }
table { border-collapse: collapse; margin: 0.4rem 0 0.8rem; font-variant-numeric: tabular-nums; }
td, th { padding: 0.15rem 1.4rem 0.15rem 0; vertical-align: top; overflow-wrap: break-word; }
th { border-bottom: 1px solid #8892a0; }
figure { display: inline-block; vertical-align: top; margin: 0.5rem 1rem 0.5rem 0; max-width: 100%;
  width: 32rem; break-inside: avoid; }
img { width: 100%; }
figcaption, footer { color: #566070; font-size: 0.9em; }
footer { margin-top: 2rem; }
.warning, .error { padding: 0.5rem 0.8rem; border-left: 4px solid #c98a00; background: #fff6df; }
.error { border-color: #c01c28; background: #fdecec; }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _section(name: str, findings: Findings) -> str:
    parts = [f'<section id="{name}"><h2>{name.capitalize()}</h2>']
    if error := findings.data.get("error"):
        parts.append(f'<p class="error"><strong>Failed.</strong> {_text(error)}</p>')
    parts += [f'<p class="warning">{_text(warning)}</p>' for warning in findings.warnings]
    parts += [table.html() for table in findings.tables]
    parts += [
        f'<figure><img alt="{_text(caption)}" src="data:image/png;base64,'
        f'{base64.b64encode(png).decode()}"><figcaption>{_text(caption)}</figcaption></figure>'
        for caption, png in findings.figures
    ]
    return "\n".join([*parts, "</section>"])


def page(title: str, sections: Mapping[str, Findings]) -> str:
    """The HTML text of the report. Analyses that did not converge are named at its top."""
    links = " ".join(f'<a href="#{name}">{name.capitalize()}</a>' for name in sections)
    unreliable = [name for name, own in sections.items() if own.data.get("converged") is False]
    alert = f'<p class="error"><strong>Not to be trusted:</strong> {", ".join(unreliable)}.</p>'
    body = "\n".join(_section(name, findings) for name, findings in sections.items())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{_text(title)}</title><style>{_STYLE}</style></head>
<body><h1>{_text(title)}</h1><nav>{links}</nav>{alert * bool(unreliable)}
{body}
<footer>Made by jaxuq {__version__}. The same numbers are in results.json.</footer></body></html>
"""
