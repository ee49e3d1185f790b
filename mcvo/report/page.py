"""The parts of a page. Every plain string that passes through here is escaped."""

import base64
import html
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files

from mcvo import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MISSING = "n/a"


@dataclass(frozen=True)
class Html:
    """Markup that is already escaped."""

    markup: str = ""


Content = Html | str


def element(tag: str, *children: Content, css: str = "") -> Html:
    """Return an element that contains text, which is escaped, and other elements."""
    attribute = f' class="{html.escape(css)}"' if css else ""
    inside = "".join(c.markup if isinstance(c, Html) else html.escape(c) for c in children)
    return Html(f"<{tag}{attribute}>{inside}</{tag}>")


def page(title: str, *parts: Content) -> str:
    """Return a whole document, which loads nothing and runs no script."""
    style = files("mcvo.report").joinpath("style.css").read_text("utf-8")
    body = element("main", element("h1", title), *parts, element("footer", f"mcvo {__version__}"))
    document = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{element('title', title).markup}<style>{style}</style></head>\n"
        f"<body>{body.markup}</body></html>\n"
    )
    # File names that are not valid UTF-8 arrive with lone surrogates, which could not be saved.
    return document.encode("ascii", "xmlcharrefreplace").decode()


def section(heading: str, *parts: Content) -> Html:
    """Return a card with a heading."""
    return element("section", element("h2", heading), *parts)


def columns(*parts: Content) -> Html:
    """Lay parts out side by side, where there is room."""
    return element("div", *parts, css="columns")


def folded(summary: str, *parts: Content) -> Html:
    """Return parts that are hidden until the summary is clicked."""
    return element("details", element("summary", summary), *parts)


def headlines(figures: Mapping[str, str]) -> Html:
    """Return a row of cards with the main figures, given by their labels."""
    cards = (element("div", element("dt", k), element("dd", v)) for k, v in figures.items())
    return element("dl", *cards, css="headlines")


def warning_list(messages: Sequence[str]) -> Html:
    """Return a highlighted list of messages, or nothing if there are none."""
    items = [element("li", message) for message in messages]
    return element("ul", *items, css="warnings") if items else Html()


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Return a table with labels in the first column and figures in the others."""
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    return element("table", element("tr", *(element("th", cell) for cell in header)), *body)


def picture(data: bytes, subtype: str, caption: str) -> Html:
    """Embed an image file. `subtype` is "png", "jpeg" or "svg+xml"."""
    source = f"data:image/{subtype};base64,{base64.b64encode(data).decode()}"
    image = Html(f'<img src="{source}" alt="{html.escape(caption)}">')
    return element("figure", image, element("figcaption", caption))


def length(metres: float) -> str:
    """Format a length, in the unit that suits it."""
    for limit, factor, unit in ((0.01, 1e3, "mm"), (1, 100, "cm"), (1e4, 1, "m")):
        if abs(metres) < limit:
            return number(metres * factor, ".2f" if 1 <= abs(metres) < 10 else ".1f", unit)
    return number(metres / 1e3, ".1f", "km")


def number(value: float | None, form: str, unit: str = "") -> str:
    """Format a number by the specification `form`, with its unit; "n/a" if it is not finite."""
    if value is None or not math.isfinite(value):
        return _MISSING
    return f"{value:{form}} {unit}".rstrip()
