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


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """The median of the rounds' own ratios, which cancels drift between rounds."""
    return median(a / b for a, b in zip(ours, theirs, strict=True))


def times(factor: float) -> str:
    return f"{factor:.1f} ×" if factor >= 10 else f"{factor:.2f} ×"


def at_least(factor: float, target: float) -> list[str]:
    """Two cells: a ratio, and its target with the verdict."""
    return [f"**{times(factor)}**", verdict(factor >= target, f"≥ {target:g} ×")]


def at_most(factor: float, target: float) -> list[str]:
    return [f"**{times(factor)}**", verdict(factor <= target, f"≤ {target:g} ×")]


def verdict(met: bool, target: str) -> str:
    return f"{target}, {'met' if met else '**missed**'}"


def versus(ours: Sequence[float], theirs: Sequence[float], target: float) -> list[str]:
    """Four cells: our rate, theirs, the ratio and its target."""
    return [per_second(ours), per_second(theirs), *at_least(ratio(ours, theirs), target)]


def per_second(rates: Sequence[float]) -> str:
    middle = median(rates)
    if middle >= 1e6:
        return f"{middle / 1e6:.2f} M/s"
    return f"{middle / 1e3:.0f} k/s" if middle >= 1e5 else f"{middle:,.0f}/s"
