"""Puts a section's table and plot into docs/performance.md."""

import html
import re
from dataclasses import dataclass, field

from rig import PROJECT

PAGE = PROJECT / "docs/performance.md"
ROW, LABELS, BARS = 26, 270, 340


@dataclass
class Table:
    unit: str
    # The row that the others are compared with.
    base: str
    rows: dict[str, float]
    notes: dict[str, str] = field(default_factory=dict)
    # Rows measured under other conditions than the base. They get no ratio and no bar.
    unlike: frozenset[str] = frozenset()


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def plot(table: Table) -> str:
    parts = [f'<text x="{LABELS}" y="18" font-weight="bold">{html.escape(table.unit)}</text>']
    rows = {name: value for name, value in table.rows.items() if name not in table.unlike}
    for row, (name, value) in enumerate(rows.items(), 1):
        y, length = 18 + row * ROW, BARS * value / max(rows.values())
        colour = "#1f6feb" if name.startswith("ringhaul") else "#9aa4b1"
        parts += [
            f'<text x="{LABELS - 8}" y="{y}" text-anchor="end">{html.escape(name)}</text>',
            f'<rect x="{LABELS}" y="{y - 14}" width="{length:.1f}" height="18" fill="{colour}"/>',
            f'<text x="{LABELS + length + 6:.1f}" y="{y}">{figure(value)}</text>',
        ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="690" height="{30 + len(rows) * ROW}" '
        'font-family="sans-serif" font-size="13">\n<rect width="100%" height="100%" fill="#fff"/>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )


def markdown(table: Table) -> str:
    lines = [f"| | {table.unit} | Ratio to {table.base} | |", "|---|--:|--:|---|"]
    for name, value in table.rows.items():
        ratio = "" if name in table.unlike else f"{value / table.rows[table.base]:.2f}"
        lines.append(f"| {name} | {figure(value)} | {ratio} | {table.notes.get(name, '')} |")
    return "\n".join(lines)


def replace(section: str, text: str) -> None:
    marks = re.compile(f"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(marks.sub(lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text(), 1))


def publish(section: str, table: Table) -> None:
    (PAGE.parent / "plots").mkdir(exist_ok=True)
    (PAGE.parent / f"plots/{section}.svg").write_text(plot(table))
    replace(section, f"{markdown(table)}\n\n![{table.unit}](plots/{section}.svg)")
