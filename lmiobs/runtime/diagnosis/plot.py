"""Draws a diagnosis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from .result import Event

_MOST_FAULTS = 12
_MOST_LABELS = 8


def plot_diagnosis(faults: Sequence[str], time: Array, columns: dict[str, Any], events: Sequence[Event]) -> Any:
    """The score with its events on top, and below it each fault's size, in red while that fault is a suspect."""
    import matplotlib.pyplot as plt

    shown = faults[:_MOST_FAULTS]
    figure, (top, *panels) = plt.subplots(
        1 + len(shown), sharex=True, figsize=(8, 2.4 + 1.2 * len(shown)), layout="constrained"
    )
    top.semilogy(time, np.clip(columns["score"], 1e-2, 1e12), color="0.2", linewidth=0.8)
    top.axhline(1, color="C3", linestyle="--", linewidth=1)
    top.set_ylabel("score\n(alarm above 1)")
    for event in events:
        top.axvspan(event.start_time, event.end_time, color="C3", alpha=0.15, linewidth=0)
    for event in sorted(events, key=lambda event: event.start - event.end)[:_MOST_LABELS]:
        place = (event.start_time + event.end_time) / 2, 1.02
        label = _printable(" or ".join(event.suspects)) or "unexplained"
        top.text(*place, label, transform=top.get_xaxis_transform(), ha="center", fontsize="small", parse_math=False)
    for name, panel in zip(shown, panels, strict=True):
        size, is_suspect = columns[f"{name}_size"], columns[f"{name}_suspect"] > 0
        panel.plot(time, size, color="0.7", linewidth=0.8, label="size, were it the fault")
        panel.plot(time, np.where(is_suspect, size, np.nan), color="C3", linewidth=1.2, label="while it is a suspect")
        panel.fill_between(time, 0, 1, is_suspect, color="C3", alpha=0.15, transform=panel.get_xaxis_transform(), lw=0)
        panel.set_ylabel(_printable(name), parse_math=False)
    panels[-1].set_xlabel("time (s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
