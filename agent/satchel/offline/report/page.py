"""Builds the HTML page. Users' text is always escaped, and is never passed to the plotting library."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

COLOURS = ("#2563eb", "#ea580c", "#16a34a", "#9333ea", "#db2777", "#0891b2", "#ca8a04", "#4d7c0f", "#7c2d12")
GREY = "#94a3b8"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #0f172a; max-width: 1080px; margin: 2em auto; padding: 0 1em }
h1 { margin: 0; overflow-wrap: anywhere } h2 { font-size: 1em; margin: 0 } p { color: #475569; margin: .2em 0 }
.headline { font-size: 1.4em; color: inherit; overflow-wrap: anywhere }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr));
  gap: 1.4em 2em; margin-top: 1.4em }
svg { width: 100%; height: auto; overflow: visible } section.wide { grid-column: 1 / -1; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em 1.6em .2em 0; text-align: right; border-bottom: 1px solid #e2e8f0 }
td { overflow-wrap: anywhere } th:first-child, td:first-child { text-align: left }
.key { font-size: .87em; margin-right: 1em; overflow-wrap: anywhere }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .35em; border-radius: 2px }
"""
_PLOT_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "satchel",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e2e8f0",
    "date.converter": "concise",
}


def format_number(amount: float, digits: int = 5) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 10 ** (digits - 1) else f"{amount + 0:,.{digits}g}"


class HtmlPage:
    def __init__(self, title: str, summary: str, headline: str = "") -> None:
        self._title = escape(title)
        self._summary = escape(summary)
        self._headline = f'<p class="headline">{escape(headline)}</p>' if headline else ""
        self._sections: list[str] = []

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[str]], note: str = "") -> None:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join([line("th", header), *(line("td", row) for row in rows)])
        self._sections.append(f'<section class="wide">{_heading(title, note)}<table>{body}</table></section>')

    @contextmanager
    def plot(self, title: str, note: str, legend_entries: Sequence[tuple[str, str]] = ()) -> Iterator[Any]:
        """Yield axes to draw on, and then add the plot to the page. A legend entry is a name and a colour."""
        with matplotlib.rc_context(_PLOT_STYLE):
            figure = Figure((5.6, 2.5))
            figure.subplots_adjust(0.12, 0.18, 0.94, 0.93)
            yield figure.subplots()
            output = io.StringIO()
            figure.savefig(output, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        document = output.getvalue()
        # The groups' ids would repeat from plot to plot, which HTML forbids.
        svg = re.sub(r' id="[a-z.2]+_\d+"', "", document[document.index("<svg") :])
        legend = "".join(
            f'<span class="key"><i style="background:{colour}"></i>{escape(name)}</span> '
            for name, colour in legend_entries
        )
        self._sections.append(f"<section>{_heading(title, note)}{svg}{legend}</section>")

    def html(self) -> str:
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
            f"<title>{self._title}</title><style>{_STYLE}</style>"
            f"<h1>{self._title}</h1>{self._headline}<p>{self._summary}</p>"
            f"<main>{''.join(self._sections)}</main></html>\n"
        )


def _heading(title: str, note: str) -> str:
    return f"<h2>{escape(title)}</h2>" + (f"<p>{escape(note)}</p>" if note else "")
