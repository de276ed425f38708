"""Draw the last run's ratios to doltlite: `python -m benchmarks.chart > docs/doltlite.svg`."""

import json
from math import log10

from benchmarks.measuring import ROOT

AXIS, PER_DECADE, ROW = 520, 130, 22


def bar(result, y):
    ratio = result["ratio"]
    length = abs(log10(ratio)) * PER_DECADE
    faster = ratio < 1
    x, colour = (AXIS, "#2a7ab0") if faster else (AXIS - length, "#c8622d")
    label = f"{max(ratio, 1 / ratio):.1f}\N{MULTIPLICATION SIGN} {'faster' if faster else 'slower'}"
    return (
        f'<text x="10" y="{y + 12}">{result["work"]}</text>'
        f'<rect x="{x:.0f}" y="{y}" width="{max(length, 1):.0f}" height="16" fill="{colour}"/>'
        f'<text x="{AXIS + 6 + length * faster:.0f}" y="{y + 12}">{label}</text>'
    )


if __name__ == "__main__":
    results = json.loads((ROOT / ".benchmarks" / "ratios.json").read_text())
    results = [r for r in results if r["against"] == "doltlite" and r["work"][:5] != "warm "]
    height = 50 + ROW * len(results)
    print(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="800" height="{height}"'
        ' font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-weight="bold">'
        "pbranch against doltlite, each step in a new process (logarithmic scale)</text>",
        *(bar(result, 40 + ROW * place) for place, result in enumerate(results)),
        f'<path d="M{AXIS} 34V{height - 8}" stroke="#444"/></svg>',
        sep="\n",
    )
