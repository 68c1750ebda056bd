"""One class, large, beside its FRC."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..engine import Classification
from ..findings import counted
from .chart import BLUE, Dots, Lines
from .charts import frc_curves, frc_frame, resolution_point
from .figure import draw, draw_image
from .mosaic import grey_levels
from .shown import class_resolution, field_of, resolution_text, shown_contrast, shown_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_class(figure: Figure, result: Classification, label: int) -> None:
    classes, resolution, frame = result.classes, class_resolution(result), frc_frame(result)
    levels = grey_levels(
        classes.averages[label], shown_contrast(classes.averages, resolution)[label]
    )
    verdict = f"{classes.verdicts[label].capitalize()}: {classes.reasons[label]}"
    draw_image(figure, (0.02, 0.48), levels, field_of(result), verdict)

    facts = [
        counted(classes.distinct_sizes[label], "particle"),
        f"grade {shown_scores(classes.scores)[label]:.2f}",
    ]
    if np.isfinite(classes.angular_accuracy[label] + classes.shift_accuracy[label]):
        turn, shift = classes.angular_accuracy[label], classes.shift_accuracy[label]
        facts.append(f"aligned to within {turn:.1f}° and {shift:.1f} Å")
    curve = Lines(frc_curves(result)[[label]], BLUE, 1.6)
    marks = [*frame.marks, curve, Dots(resolution_point(result, label), BLUE, 7)]
    key = [(f"resolution {resolution_text(resolution[label])}", BLUE)]
    draw(figure, replace(frame, marks=marks, key=key, note=", ".join(facts) + "."), left=0.51)
