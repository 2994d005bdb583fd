"""The picture of a fit."""

from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from estimator import Fit
from estimator.fitting.result import Run
from plant_models import Model
from service.files.fit_report import correlated_pairs
from service.plots.panels import BLUE, GREY, MOST_PANELS, add_heading, add_panels, section_height, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

MOST_ELLIPSES, TITLE_WIDTH = 6, 52


class _Trace(NamedTuple):
    title: str
    run: Run
    sensor: str

    def misfit(self) -> float:
        """Over the readings' spread, so that sensors in any units compare."""
        return self.run.rmse[self.sensor] / (float(np.nanstd(self.run.measured[self.sensor])) or 1.0)


def draw_fit(figure: "Figure", found: Fit, model: Model) -> None:
    traces = [
        _Trace(f"{with_unit(sensor, model.sensors[sensor].unit)}, {mark}{name}", run, sensor)
        for mark, runs in (("", found.experiments), ("validation: ", found.validation))
        for name, run in runs.items()
        for sensor in run.rmse
    ]
    worst = sorted(range(len(traces)), key=lambda index: -traces[index].misfit())[:MOST_PANELS]
    shown, pairs = [traces[index] for index in sorted(worst)], correlated_pairs(found)
    heights = [section_height(len(shown)) + 0.4] * 2
    heights += [1.4 * section_height(min(len(pairs), MOST_ELLIPSES))] * bool(pairs)
    figure.set_size_inches(13, 0.4 + sum(heights))
    figure.suptitle(f"Fit of {model.name}", fontsize=13)
    sections = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    _draw_traces(sections[0], sections[1], shown, model.time_unit)
    left_out = f" (the worst {len(shown)} of {len(traces)})" if len(shown) < len(traces) else ""
    add_heading(sections[0], "Fits" + left_out)
    add_heading(sections[1], "Residuals" + left_out)
    if pairs:
        _draw_ellipses(sections[2], found, pairs)


def _draw_traces(fits: "SubFigure", residuals: "SubFigure", traces: list[_Trace], time_unit: str) -> None:
    panels = add_panels(fits, len(traces)), add_panels(residuals, len(traces))
    for (title, run, sensor), above, below in zip(traces, *panels, strict=True):
        measured, fitted = run.measured[sensor], run.fitted[sensor]
        dots: dict[str, Any] = {
            "color": GREY,
            "markersize": 2.5 if len(measured) > 100 else 5,
            "rasterized": True,
        }
        above.plot(run.times, measured, ".", label="reading", **dots)
        above.plot(run.times, fitted, color=BLUE, linewidth=1, label="model")
        above.set_title(fill(title, TITLE_WIDTH), fontsize=9)
        below.plot(run.times, measured - fitted, ".", label="reading - model", **dots)
        below.axhline(0, color=BLUE, linewidth=1)
        below.set_title(fill(f"{title}: RMSE {run.rmse[sensor]:.3g}", TITLE_WIDTH), fontsize=9)
        for axes in above, below:
            axes.set_xlabel(f"time ({time_unit})")


def _draw_ellipses(section: "SubFigure", found: Fit, pairs: list[tuple[str, str, float]]) -> None:
    shown = pairs[:MOST_ELLIPSES]
    for (first, second, correlation), axes in zip(shown, add_panels(section, len(shown)), strict=True):
        axes.fill(*found.ellipse(first, second), facecolor=(BLUE, 0.2), edgecolor=BLUE, label="95 % region")
        axes.plot(found.parameters[first].value, found.parameters[second].value, "+", color=BLUE, label="fit")
        axes.set(xlabel=first, ylabel=second)
        axes.set_title(f"correlation {correlation:+.3f}", fontsize=9)
        axes.locator_params(nbins=4)
    left_out = f" (the {len(shown)} most correlated of {len(pairs)} pairs)" if len(shown) < len(pairs) else ""
    add_heading(section, "Confidence regions" + left_out)
