"""How a stream has gone: its particles, its yield, its resolution and its views against time."""

from __future__ import annotations

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from ..streaming.timeline import Timeline
from .chart import BLUE, GREEN, GREY, INK, ORANGE, Chart
from .figure import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "The stream over time"
_NOTE = (
    "Grey lines mark the fits, and an orange dot a fall of the yield. Views are counted as if all "
    "were equally common,\nso one dominant view gives little more than 1."
)


def plot_timeline(figure: Figure, timeline: Timeline) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import PercentFormatter, StrMethodFormatter

    if not len(timeline.times):
        draw(figure, Chart(_TITLE, notice="No publication has been recorded yet."))
        return
    times = np.array([datetime.fromtimestamp(time) for time in timeline.times])
    grid = figure.add_gridspec(4, left=0.12, right=0.97, top=0.93, bottom=0.15)
    panels = np.ravel(grid.subplots(sharex=True))  # type: ignore[arg-type]
    counts, yields, resolution, views = panels
    figure.text(0.02, 0.96, _TITLE, weight="bold")
    figure.text(0.02, 0.015, _NOTE, color=INK, size=9)

    counts.plot(times, np.cumsum(timeline.picks), ".-", color=INK, label="picked")
    counts.plot(times, np.cumsum(timeline.kept), ".-", color=GREEN, label="recommended")
    counts.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=2, frameon=False, fontsize=9)
    counts.set(ylabel="Particles", ylim=(0, None))
    counts.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))

    fallen = timeline.has_fallen
    yields.plot(times, timeline.yields, ".-", color=GREEN)
    yields.plot(times[fallen], timeline.yields[fallen], "o", color=ORANGE)
    yields.set(ylabel="Yield of\nnew picks", ylim=(-0.05, 1.05))
    yields.yaxis.set_major_formatter(PercentFormatter(1))

    resolution.plot(times, timeline.resolution, ".-", color=BLUE, drawstyle="steps-post")
    resolution.set(ylabel="Best class (Å)")

    views.plot(times, timeline.views, ".-", color=BLUE)
    views.set(ylabel="Views", ylim=(0, 1.15 * max(timeline.views.max(), 1)))
    locator = AutoDateLocator()
    views.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))

    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        for time in times[timeline.is_fit]:
            panel.axvline(time, color=GREY, linewidth=0.7, zorder=0)
    figure.align_ylabels()
