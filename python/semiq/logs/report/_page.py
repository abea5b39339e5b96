"""The parts of a self-contained web page."""

from __future__ import annotations

import base64
import re
from collections.abc import Sequence
from html import escape

from semiq._files._output import PathLike, write_output
from semiq.logs.report._words import label

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c232b; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d6dbe1 }
img { width: 100%; margin-top: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .9rem; text-align: right; border-bottom: 1px solid #e6e9ed }
th:first-child { text-align: left; padding-left: 0 }
tbody th { font-weight: normal }
.scroll { overflow-x: auto }
.lead tbody tr:first-child > * { font-weight: bold; color: #1763b4 }
.answer { font-size: 1.15rem; background: #eef4fb; padding: .8rem 1rem }
.doubtful { background: #fdf3e7 }
.warning { background: #fdf3e7; border-left: 4px solid #c8560a; padding: .4rem 1rem }
.note { color: #55606c; font-size: .9rem }
"""

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def write(path: PathLike, title: str, parts: Sequence[str]) -> None:
    page = _PAGE.format(title=escape(title), style=_STYLE, body="\n".join(parts))
    write_output(path, page.encode(errors="replace"))


def headline(answer: str, doubts: Sequence[str], verdict: str) -> list[str]:
    """The answer, with the verdict of a test or else with the doubts."""
    if not doubts:
        return [f'<p class="answer">{escape(answer)} {escape(verdict)}</p>']
    first = escape(re.split("[;:] ", doubts[0])[0])
    others = f", and {len(doubts) - 1} more below" * (len(doubts) > 1)
    return [
        f'<p class="answer doubtful"><b>Take care: {first}{others}.</b><br>{escape(answer)}</p>',
        *(text(f"In doubt: {doubt}.", "warning") for doubt in doubts),
    ]


def text(words: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{escape(words)}</p>'


def table(cells: list[list[str]], kind: str = "plain") -> str:
    head = "".join(f'<th scope="col">{escape(label(cell))}</th>' for cell in cells[0])
    body = "\n".join(
        f'<tr><th scope="row">{escape(label(name))}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for name, *rest in cells[1:]
    )
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll {kind}">{whole}</div>'


def image(svg: bytes | None, description: str) -> str:
    if svg is None:
        return ""
    data = base64.b64encode(svg).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
