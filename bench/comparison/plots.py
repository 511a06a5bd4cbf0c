"""Bar and line charts as small SVG files that read the same on light and dark pages."""

import math
from collections.abc import Mapping, Sequence
from html import escape

WIDTH = 680
# Told apart under every common kind of colour blindness.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555"]


def bars(title: str, groups: Sequence[str], series: Mapping[str, Sequence[float]]) -> str:
    """A bar for each series in each group, from zero, with its value at the end."""
    left, row = 170, 16
    scale = (WIDTH - left - 60) / max(max(values) for values in series.values())
    shapes, top = [], 62
    for index, group in enumerate(groups):
        shapes.append(_text(left - 8, top + row * len(series) / 2 + 3, group, "end"))
        for colour, values in zip(COLOURS[: len(series)], series.values(), strict=True):
            width = values[index] * scale
            shapes.append(
                f'<rect x="{left}" y="{top}" width="{width:.1f}" height="{row - 2}" fill="{colour}"/>'
            )
            shapes.append(_text(left + width + 5, top + 11, f"{values[index]:.3g}"))
            top += row
        top += 12
    return _chart(title, list(series), top, shapes)


def lines(title: str, x_label: str, series: Mapping[str, Sequence[tuple[float, float]]]) -> str:
    """A line for each series, over a linear x axis from zero and a logarithmic y axis."""
    left, right, top, bottom = 70, WIDTH - 30, 66, 300
    xs, ys = zip(*(point for points in series.values() for point in points), strict=True)
    lowest, highest = math.floor(math.log10(min(ys))), math.floor(math.log10(max(ys))) + 1
    step = 10 ** math.floor(math.log10(max(xs) / 1.5))
    step *= 2 if max(xs) / step > 8 else 1
    steps = math.ceil(max(xs) / step)

    def across(x: float) -> float:
        return float(left + (right - left) * x / (step * steps))

    def up(y: float) -> float:
        return bottom - (bottom - top) * (math.log10(y) - lowest) / (highest - lowest)

    shapes = [_text((left + right) / 2, bottom + 38, x_label, "middle")]
    for level in (10**power for power in range(lowest, highest + 1)):
        shapes.append(f'<path d="M{left} {up(level):.1f}H{right}" stroke="#ddd"/>')
        shapes.append(_text(left - 8, up(level) + 4, f"{level:,}", "end"))
    shapes += [_text(across(n * step), bottom + 18, f"{n * step:g}", "middle") for n in range(steps + 1)]
    for colour, points in zip(COLOURS[: len(series)], series.values(), strict=True):
        path = " ".join(f"{across(x):.1f},{up(y):.1f}" for x, y in points)
        shapes.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        shapes += [
            f'<circle cx="{across(x):.1f}" cy="{up(y):.1f}" r="3" fill="{colour}"/>' for x, y in points
        ]
    return _chart(title, list(series), bottom + 50, shapes)


def _chart(title: str, names: Sequence[str], height: int, shapes: Sequence[str]) -> str:
    legend, left = [], 16
    for colour, name in zip(COLOURS, names, strict=False):
        legend += [
            f'<rect x="{left}" y="35" width="11" height="11" fill="{colour}"/>',
            _text(left + 16, 45, name),
        ]
        left += 36 + 7 * len(name)
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
            f' viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="#222">',
            '<rect width="100%" height="100%" fill="#fff"/>',
            f'<text x="16" y="22" font-size="14" font-weight="bold">{escape(title)}</text>',
            *legend,
            *shapes,
            "</svg>\n",
        ]
    )


def _text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'
