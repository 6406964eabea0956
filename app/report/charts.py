"""Small charts as inline SVG, which need no script and no network."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from markuplake.report.page import render

Points = Sequence[tuple[float, float]]
Band = Sequence[tuple[float, float, float]]
"""An x, and the lower and upper end there."""

_WIDTH, _HEIGHT = 440, 270
_COLOURS = ("#1f5f8b", "#c8553d", "#3d8b5f", "#8a5fa8", "#b8860b", "#555555")
_LONGEST_LABEL = 26


class _Mark(NamedTuple):
    """An element of SVG."""

    tag: str
    attributes: Mapping[str, object]
    text: str = ""


def round_step(span: float, steps: int) -> float:
    """1, 2 or 5 times a power of ten, such that about `steps` of it cover the span."""
    rough = (span or 1.0) / steps
    power = 10.0 ** math.floor(math.log10(rough))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)


@dataclass(frozen=True)
class _Axis:
    ticks: Sequence[float]
    start: float
    end: float

    @classmethod
    def covering(
        cls, values: Iterable[float], start: float, end: float, whole: bool = False
    ) -> "_Axis":
        ordered = sorted(values)
        low, high = ordered[0], ordered[-1]
        step = round_step(high - low if high - low > 1e-9 * abs(high) else abs(high), 6)
        step = max(step, 1) if whole else step
        first = math.floor(low / step + 1e-9)
        last = max(math.ceil(high / step - 1e-9), first + 1)
        return cls([index * step for index in range(first, last + 1)], start, end)

    def __call__(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(self.start + share * (self.end - self.start), 1)


def histogram(
    edges: Sequence[float], width: float, shares: Sequence[float], label: str
) -> str | None:
    """Bars from their lower edges."""
    if not len(edges):
        return None
    x = _Axis.covering([min(edges), max(edges) + width], 52, _WIDTH - 16)
    y = _Axis.covering([0, max(shares)], _HEIGHT - 44, 10)
    marks = list(_frame(x, y, label, "Percent"))
    for edge, share in zip(edges, shares, strict=True):
        size = max(x(edge + width) - x(edge) - 1, 1), y(0) - y(share)
        box = {"x": x(edge), "y": y(share), "width": f"{size[0]:.1f}", "height": f"{size[1]:.1f}"}
        marks.append(_Mark("rect", {**box, "fill": _COLOURS[0]}))
    return _svg(label, _HEIGHT, marks)


def lines(
    series: Mapping[str, Points],
    x_label: str,
    y_label: str,
    joined: bool = True,
    bands: Mapping[str, Band] = MappingProxyType({}),
) -> str | None:
    """Each series as dots, joined or not, with a legend if there are several.

    `bands` shades an interval around the series of the same name.
    """
    points = [point for each in series.values() for point in each]
    if not points:
        return None
    legend = 18 * math.ceil(len(series) / 3) if len(series) > 1 else 0
    shaded = {n: sorted(p for p in bands.get(n, ()) if _finite(*p)) for n in series}
    ends = [end for band in shaded.values() for point in band for end in point[1:]]
    whole = all(float(p[0]).is_integer() for p in points)
    x = _Axis.covering((p[0] for p in points), 52, _WIDTH - 16, whole)
    y = _Axis.covering([*(p[1] for p in points), *ends], _HEIGHT - 44, 10 + legend)
    marks = list(_frame(x, y, x_label, y_label))
    for index, (name, each) in enumerate(series.items()):
        colour = _COLOURS[index % len(_COLOURS)]
        if band := shaded[name]:
            outline = [(a, low) for a, low, _ in band] + [(a, high) for a, _, high in band[::-1]]
            path = " ".join(f"{x(a)},{y(b)}" for a, b in outline)
            marks.append(_Mark("polygon", {"points": path, "fill": colour, "class": "band"}))
        if joined:
            path = " ".join(f"{x(a)},{y(b)}" for a, b in sorted(each))
            stroke = {"fill": "none", "stroke": colour, "stroke-width": 2}
            marks.append(_Mark("polyline", {"points": path, **stroke}))
        marks += [_dot(x(a), y(b), colour) for a, b in each]
        if legend:
            left, top = 56 + 128 * (index % 3), 8 + 18 * (index // 3)
            marks += [_dot(left, top, colour), _text(left + 8, top + 4, name, "start")]
    return _svg(y_label, _HEIGHT, marks)


def intervals(rows: Sequence[tuple[str, float, float, float]], label: str) -> str | None:
    """A dot and a bar for each name, estimate, lower and upper end."""
    if not rows:
        return None
    bottom = 14 + 22 * len(rows)
    left = 20 + 7 * min(max(len(row[0]) for row in rows), _LONGEST_LABEL)
    x = _Axis.covering([0, *(end for row in rows for end in row[1:])], left, _WIDTH - 16)
    marks = [_line(x(tick), 4, x(tick), bottom, "grid" if tick else "zero") for tick in x.ticks]
    marks += _x_labels(x, bottom, label)
    for index, (name, estimate, low, high) in enumerate(rows):
        y = 18 + 22 * index
        short = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
        marks += [_text(left - 10, y + 4, short, "end"), _line(x(low), y, x(high), y, "bar")]
        marks.append(_dot(x(estimate), y, _COLOURS[0]))
    return _svg(label, bottom + 44, marks)


def _finite(*values: float | None) -> bool:
    return all(value is not None and math.isfinite(value) for value in values)


def _frame(x: _Axis, y: _Axis, x_label: str, y_label: str) -> Iterator[_Mark]:
    for tick in y.ticks:
        yield _line(x.start, y(tick), x.end, y(tick), "grid" if tick else "zero")
        yield _text(x.start - 6, y(tick) + 4, f"{tick:g}", "end")
    yield from _x_labels(x, y.start, x_label)
    middle = (y.start + y.end) / 2
    yield _text(11, middle, y_label, transform=f"rotate(-90 11 {middle})")


def _x_labels(x: _Axis, bottom: float, label: str) -> Iterator[_Mark]:
    yield from (_text(x(tick), bottom + 17, f"{tick:g}") for tick in x.ticks)
    yield _text((x.start + x.end) / 2, bottom + 37, label)


def _text(x: float, y: float, text: str, anchor: str = "middle", **more: str) -> _Mark:
    return _Mark("text", {"x": x, "y": y, "text-anchor": anchor, **more}, text)


def _line(x1: float, y1: float, x2: float, y2: float, kind: str) -> _Mark:
    return _Mark("line", {"x1": x1, "y1": y1, "x2": x2, "y2": y2, "class": kind})


def _dot(x: float, y: float, colour: str) -> _Mark:
    return _Mark("circle", {"cx": x, "cy": y, "r": 3.2, "fill": colour})


def _svg(label: str, height: float, marks: Iterable[_Mark]) -> str:
    return render("chart.svg", label=label, width=_WIDTH, height=height, marks=marks)
