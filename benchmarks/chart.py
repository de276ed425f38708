"""Draw the last run of bench_day.py: `python -m benchmarks.chart > docs/doltlite.svg`."""

import json
import sys
from html import escape
from math import log10

from benchmarks.measuring import RATIOS

WIDTH, ROW, TOP = 800, 22, 58
LEFT, RIGHT = 310, 690  # the bars lie between the names of the steps and the figures


def scale(results):
    """A function from a ratio to its x, on which every ratio and target fits. Faster is right."""
    ratios = [1, *(result[key] for result in results for key in ("ratio", "target"))]
    slowest, fastest = max(ratios), min(ratios)
    return lambda ratio: LEFT + (RIGHT - LEFT) * log10(slowest / ratio) / log10(slowest / fastest)


def bar(result, x_of, y):
    ratio = result["ratio"]
    colour, word = ("#2a7ab0", "faster") if ratio < 1 else ("#c8622d", "slower")
    start, end = sorted([x_of(1), x_of(ratio)])
    label = f"{max(ratio, 1 / ratio):.1f}\N{MULTIPLICATION SIGN} {word}"
    return (
        f'<text x="10" y="{y + 12}">{escape(result["work"], quote=False)}</text>'
        f'<rect x="{start:.0f}" y="{y}" width="{max(end - start, 1):.0f}" height="16"'
        f' fill="{colour}"/>'
        f'<circle cx="{x_of(result["target"]):.0f}" cy="{y + 8}" r="3" fill="white" stroke="#444"/>'
        f'<text x="{WIDTH - 10}" y="{y + 12}" text-anchor="end">{label}</text>'
    )


if __name__ == "__main__":
    saved = RATIOS / "bench_day.json"
    if not saved.exists():
        sys.exit("Nothing to draw: run `python -m pytest benchmarks/bench_day.py` first.")
    results = [r for r in json.loads(saved.read_text()) if r["against"] == "doltlite"]
    x_of, height = scale(results), TOP + 10 + ROW * len(results)
    print(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        ' font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-weight="bold">'
        "A day's work: pbranch against doltlite, each step in a new process</text>",
        '<text x="10" y="42">The scale is logarithmic. A circle marks the target.</text>',
        f'<path d="M{x_of(1):.0f} {TOP - 6}V{height - 8}" stroke="#444"/>',
        *(bar(result, x_of, TOP + ROW * place) for place, result in enumerate(results)),
        "</svg>",
        sep="\n",
    )
