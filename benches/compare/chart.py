"""The results as an SVG of two bar charts: CPU and memory."""

from collections.abc import Callable
from dataclasses import dataclass
from html import escape

from results import Figures, Table

# Grey for nginx, then colours that the colour-blind can tell apart.
COLOURS = ["#999999", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"]
WIDTH, MARGIN, TOP = 760, 16, 68
BAR, BETWEEN_GROUPS, MAX_BAR = 14, 12, 270


@dataclass(frozen=True)
class Panel:
    title: str
    left: int
    value: Callable[[Figures], float]
    decimals: int


PANELS = [
    Panel("CPU per request, times nginx's", 112, lambda figures: figures.ratio, 2),
    Panel("Peak memory, MiB", 450, lambda figures: figures.peak_mebibytes, 0),
]


def draw(table: Table) -> str:
    proxies = list(next(iter(table.values())))
    group = len(proxies) * BAR + BETWEEN_GROUPS
    height = TOP + len(table) * group + 4
    shapes = [box(0, 0, WIDTH, height, "#ffffff"), *legend(proxies)]
    for number, workload in enumerate(table):
        shapes.append(text(MARGIN, TOP + number * group + len(proxies) * BAR / 2 + 4, workload))
    for panel in PANELS:
        shapes += bars(panel, table, group)
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    font = 'font-family="sans-serif" font-size="13" fill="#222222"'
    title = "<title>CPU per request and peak memory, by workload. Shorter is better.</title>"
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>', title, *shapes, "</svg>\n"])


def legend(proxies: list[str]) -> list[str]:
    shapes, left = [], PANELS[0].left
    for number, proxy in enumerate(proxies):
        shapes += [box(left, 14, 12, 12, colour(number)), text(left + 18, 25, proxy)]
        left += 42 + 7 * len(proxy)
    note = "Shorter is better. Each workload has its own scale."
    return [*shapes, text(WIDTH - MARGIN, 25, note, 'text-anchor="end" fill="#666666"')]


def bars(panel: Panel, table: Table, group: int) -> list[str]:
    shapes = [text(panel.left, TOP - 12, panel.title, 'font-weight="bold"')]
    for row_number, row in enumerate(table.values()):
        most = max(map(panel.value, row.values()))
        for number, figures in enumerate(row.values()):
            value, top = panel.value(figures), TOP + row_number * group + number * BAR
            length = value / most * MAX_BAR
            shapes.append(box(panel.left, top, length, BAR - 2, colour(number)))
            shapes.append(
                text(panel.left + length + 4, top + 10, f"{value:.{panel.decimals}f}", 'font-size="11"')
            )
    return shapes


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def box(left: float, top: float, width: float, height: float, fill: str) -> str:
    return f'<rect x="{left:g}" y="{top:g}" width="{width:.1f}" height="{height:g}" fill="{fill}"/>'


def text(left: float, baseline: float, words: str, style: str = "") -> str:
    return f'<text x="{left:.1f}" y="{baseline:g}" {style}>{escape(words)}</text>'
