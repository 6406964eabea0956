"""Small charts as inline SVG, which need no script and no network."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from markuplake.report.content import number
from markuplake.report.page import render
from markuplake.report.styles import IN_TURN, OF_METHODS, OWN, Style

Points = Sequence[tuple[float, float]]
Band = Sequence[tuple[float, float, float]]
"""An x, and the lower and upper end there."""

_WIDTH, _HEIGHT = 440, 270
_LONGEST_LABEL = 34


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
        marks.append(_Mark("rect", {**box, "fill": OWN}))
    return _svg(label, _HEIGHT, marks)


def lines(
    series: Mapping[str, Points],
    x_label: str,
    y_label: str,
    joined: bool = True,
    bands: Mapping[str, Band] = MappingProxyType({}),
    of_methods: bool = False,
) -> str | None:
    """Each series as markers, joined or not, with a legend if there are several.

    `bands` shades an interval around the series of the same name. Series that are `of_methods`
    are named by them, and take their styles.
    """
    points = [point for each in series.values() for point in each]
    if not points:
        return None
    styles = [
        OF_METHODS[name] if of_methods else IN_TURN[at % len(IN_TURN)]
        for at, name in enumerate(series)
    ]
    key, legend = _legend(series, styles, joined) if len(series) > 1 or of_methods else ([], 0)
    shaded = {n: sorted(p for p in bands.get(n, ()) if _finite(*p)) for n in series}
    ends = [end for band in shaded.values() for point in band for end in point[1:]]
    whole = all(float(p[0]).is_integer() for p in points)
    x = _Axis.covering((p[0] for p in points), 52, _WIDTH - 16, whole)
    y = _Axis.covering([*(p[1] for p in points), *ends], _HEIGHT - 44, 10 + legend)
    marks = list(_frame(x, y, x_label, y_label))
    for (name, each), style in zip(series.items(), styles, strict=True):
        if band := shaded[name]:
            outline = [(a, low) for a, low, _ in band] + [(a, high) for a, _, high in band[::-1]]
            path = " ".join(f"{x(a)},{y(b)}" for a, b in outline)
            marks.append(_Mark("polygon", {"points": path, "fill": style.colour, "class": "band"}))
        if joined:
            marks.append(_stroke([(x(a), y(b)) for a, b in sorted(each)], style))
        marks += [_marker(x(a), y(b), style) for a, b in each]
    return _svg(y_label, _HEIGHT, [*marks, *key])


def _legend(names: Iterable[str], styles: Sequence[Style], joined: bool) -> tuple[list[_Mark], int]:
    """Its marks and its height. An entry that does not fit starts a new row."""
    marks, left, top = [], 8, 8
    for name, style in zip(names, styles, strict=True):
        text = _shortened(name, 52)
        if left + 24 + _width(text) > _WIDTH:
            left, top = 8, top + 18
        marks += [_stroke([(left, top), (left + 20, top)], style)] * joined
        marks += [_marker(left + 10, top, style), _text(left + 24, top + 4, text, "start")]
        left += 40 + _width(text)
    return marks, top + 10


def intervals(rows: Sequence[tuple[str, float, float, float]], label: str) -> str | None:
    """A dot and a bar for each name, estimate, lower and upper end."""
    if not rows:
        return None
    bottom = 14 + 22 * len(rows)
    names = [_shortened(row[0], _LONGEST_LABEL) for row in rows]
    left = 14 + max(map(_width, names))
    x = _Axis.covering([0, *(end for row in rows for end in row[1:])], left, _WIDTH - 16)
    marks = [_line(x(tick), 4, x(tick), bottom, "grid" if tick else "zero") for tick in x.ticks]
    marks += _x_labels(x, bottom, label)
    for index, (_, estimate, low, high) in enumerate(rows):
        y = 18 + 22 * index
        marks += [_text(left - 10, y + 4, names[index], "end"), _line(x(low), y, x(high), y, "bar")]
        marks.append(_marker(x(estimate), y, IN_TURN[0]))
    return _svg(label, bottom + 44, marks)


def _shortened(name: str, longest: int) -> str:
    text = number(name)
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _width(text: str) -> int:
    """In points, at most, of the widest common typeface."""
    return sum(4 if c in " ,.-'fijlrt" else 8 if c.islower() else 9 for c in text)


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


def _stroke(points: Points, style: Style) -> _Mark:
    line = {"stroke": style.colour, "stroke-width": 2, "stroke-dasharray": style.dashes}
    return _Mark(
        "polyline", {"points": " ".join(f"{x},{y}" for x, y in points), "fill": "none", **line}
    )


def _marker(x: float, y: float, style: Style) -> _Mark:
    if not style.marker:
        return _Mark("circle", {"cx": x, "cy": y, "r": 3.2, "fill": style.colour})
    return _Mark(
        "path", {"d": style.marker, "transform": f"translate({x} {y})", "fill": style.colour}
    )


def _svg(label: str, height: float, marks: Iterable[_Mark]) -> str:
    return render("chart.svg", label=label, width=_WIDTH, height=height, marks=marks)
