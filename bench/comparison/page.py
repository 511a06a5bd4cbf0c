"""Figures as Markdown, and their place in the page."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from .tools import Failure

PLOT_FOLDER = "plots"


@dataclass
class Section:
    text: str
    # Each plot's SVG, by its name.
    plots: dict[str, str] = field(default_factory=dict)


def rewrite(page: Path, section: str, text: str, plots: Mapping[str, str]) -> None:
    """Replaces what stands between a section's two marks, and nothing else."""
    begin, end = f"<!-- begin {section} -->", f"<!-- end {section} -->"
    pattern = re.compile(f"{begin}.*?{end}", re.DOTALL)
    new, count = pattern.subn(lambda _: f"{begin}\n{text}\n{end}", page.read_text(encoding="utf-8"))
    if count != 1:
        raise Failure(f"{page} must have one {begin} and one {end}")
    for name, svg in plots.items():
        (page.parent / PLOT_FOLDER).mkdir(exist_ok=True)
        (page.parent / PLOT_FOLDER / f"{name}.svg").write_text(svg, encoding="utf-8")
    page.write_text(new, encoding="utf-8")


def plotted(text: str, name: str, description: str, svg: str) -> Section:
    return Section(f"{text}\n\n![{description}]({PLOT_FOLDER}/{name}.svg)", {name: svg})


def table(heading: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are words, and the rest figures."""
    rule = ["---"] * labels + ["--:"] * (len(heading) - labels)
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, rule, *rows])


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """One median divided by the other, then the range of the rounds' own ratios, which always holds it."""
    rounds = [a / b for a, b in zip(ours, theirs, strict=True)]
    middle = f"**{times(median(ours) / median(theirs))}**"
    return f"{middle} ({_factor(min(rounds))} to {_factor(max(rounds))})" if len(rounds) > 1 else middle


def times(factor: float) -> str:
    return f"{_factor(factor)} ×"


def versus(ours: Sequence[float], theirs: Sequence[float]) -> list[str]:
    """Three cells: our rate, theirs, and the ratio."""
    return [per_second(ours), per_second(theirs), ratio(ours, theirs)]


def per_second(rates: Sequence[float]) -> str:
    middle = median(rates)
    if middle >= 1e6:
        return f"{_three_digits(middle / 1e6)} M/s"
    return f"{_three_digits(middle / 1e3)} k/s" if middle >= 1e4 else f"{middle:,.0f}/s"


def microseconds(figures: Sequence[float]) -> str:
    return f"{_three_digits(median(figures))} µs"


def _factor(factor: float) -> str:
    return _three_digits(factor) if factor >= 1 else f"{factor:.2f}"


def _three_digits(figure: float) -> str:
    """Enough that dividing two printed figures gives the printed ratio."""
    return f"{figure:,.0f}" if figure >= 99.95 else f"{figure:#.3g}"
