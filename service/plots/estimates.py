"""The picture of a replay."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from plant_models import Model
from service.plots.envelope import Envelope
from service.plots.panels import (
    BLUE,
    COLUMNS,
    GREY,
    MOST_PANELS,
    RED,
    add_heading,
    add_panels,
    section_height,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

MOST_MAP_LABELS = 90
SDS_95 = 1.96
_NO_READING = {"measured": None, "health": "missing"}

Floats = NDArray[np.float64]


class EstimatePlot:
    """Gathers estimates in their JSON form, and then draws them."""

    def __init__(self, model: Model) -> None:
        self._model = model
        groups = {
            "states": list(model.states),
            "parameters": list(model.estimated_parameters),
            "outputs": list(model.outputs),
        }
        self._sizes = {group: len(names) for group, names in groups.items()}
        self._shown = {group: _spread(names) for group, names in groups.items()}
        self._times, self._readings = Envelope(), Envelope()
        self._late: dict[str, Envelope] = defaultdict(Envelope)  # of a time, and then a `_reading`
        self._bands = {group: Envelope() for group, names in self._shown.items() if names}
        self._rejections: Counter[str] = Counter()
        self._start: datetime | None = None
        self._newest_time: float | str | None = None
        self._drawn: set[tuple[object, ...]] = set()  # the readings in the estimates of that time

    def add(self, estimate: Mapping[str, Any]) -> None:
        self._times.add(self._number(estimate["time"]))
        for group, bands in self._bands.items():
            bands.add([_band(**estimate[group][name]) for name in self._shown[group]])
        if estimate["time"] != self._newest_time:
            self._newest_time, self._drawn = estimate["time"], set()
        sensors = {
            name: sensor if self._note_if_new(name, estimate["time"], sensor) else sensor | _NO_READING
            for name, sensor in estimate["sensors"].items()
        }
        for late in estimate["late"]:
            name = late["sensor"]
            if self._note_if_new(name, late["time"], late):
                self._late[name].add([self._number(late["time"]), *_reading(late)])
                self._rejections.update([name] if late["health"] == "rejected" else [])
            sensors[name] = sensors[name] | _NO_READING  # A delayed sensor's is in both places.
        self._readings.add([_reading(sensor) for sensor in sensors.values()])
        self._rejections.update(name for name in sensors if sensors[name]["health"] == "rejected")

    def draw(self, figure: "Figure", title: str) -> None:
        sensors = list(self._model.sensors)
        counts = [*(len(self._shown[group]) for group in self._bands), min(len(sensors), MOST_PANELS)]
        heights = [section_height(count) for count in counts]
        has_map = len(sensors) > MOST_PANELS and bool(self._rejections)
        heights += [1.2 + 0.14 * min(len(self._rejections), MOST_MAP_LABELS)] * has_map
        figure.set_size_inches(13, 0.4 + sum(heights))
        figure.suptitle(f"{title}: {self._times.rows:,} samples", fontsize=13)
        sections = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
        times, readings = self._times.extremes(), self._readings.extremes()
        for group in self._bands:
            self._draw_bands(next(sections), group, times)
        self._draw_sensors(next(sections), times, readings)
        if has_map:
            self._draw_map(next(sections), times, readings)

    def _note_if_new(self, name: str, time: float | str, reading: Mapping[str, Any]) -> bool:
        """The answer to a late sample, or to a second one at a time, repeats the newest readings."""
        key = name, time, reading["measured"], reading["health"] == "rejected"
        is_new = key not in self._drawn
        self._drawn.add(key)
        return is_new

    def _draw_bands(self, section: "SubFigure", group: str, times: Floats) -> None:
        names, bands = self._shown[group], self._bands[group].extremes()
        for index, (name, axes) in enumerate(zip(names, self._panels(section, len(names)), strict=True)):
            value, low, high = np.moveaxis(bands[:, :, index], -1, 0)
            axes.plot(times.ravel(), value.ravel(), color=BLUE, linewidth=1, label="estimate")
            edges = low[:, 0].repeat(2), high[:, 1].repeat(2)
            axes.fill_between(times.ravel(), *edges, color=BLUE, alpha=0.2, linewidth=0, label="95 % band")
            axes.set_title(with_unit(name, getattr(self._model, group)[name].unit))
        left_out = f" ({len(names)} of {self._sizes[group]})" if len(names) < self._sizes[group] else ""
        add_heading(section, group.capitalize() + left_out)

    def _draw_sensors(self, section: "SubFigure", times: Floats, readings: Floats) -> None:
        sensors = list(self._model.sensors)
        by_interest = dict.fromkeys([*dict(self._rejections.most_common()), *_spread(sensors)])
        names = sorted(list(by_interest)[:MOST_PANELS], key=sensors.index)
        for name, axes in zip(names, self._panels(section, len(names)), strict=True):
            predicted, used, rejected = readings[:, :, sensors.index(name)].reshape(-1, 3).T
            axes.plot(times.ravel(), predicted, color=BLUE, linewidth=1, label="predicted", zorder=3)
            axes.plot(times.ravel(), used, ".", color=GREY, markersize=2.5, label="reading")
            late_times, _, late_used, late_rejected = self._late_of(name)
            if self._late:
                axes.plot(late_times, late_used, "o", color=GREY, markersize=3.5, mfc="none", label="late")
            crosses = np.r_[times.ravel(), late_times], np.r_[rejected, late_rejected]
            axes.plot(*crosses, "x", color=RED, markersize=3.5, mew=0.7, label="rejected")
            count = f": {self._rejections[name]:,} rejected" if self._rejections[name] else ""
            axes.set_title(with_unit(name, self._model.sensors[name].unit) + count)
        left_out = f" ({len(names)} of {len(sensors)}, by most rejected)" if len(names) < len(sensors) else ""
        add_heading(section, "Sensors" + left_out)

    def _draw_map(self, section: "SubFigure", times: Floats, readings: Floats) -> None:
        """Every sensor that had a reading rejected, since not all have a panel."""
        sensors = list(self._model.sensors)
        names = sorted(self._rejections, key=sensors.index)
        buckets, rows = np.nonzero(~np.isnan(readings[:, 0, [sensors.index(name) for name in names], 2]))
        [axes] = self._panels(section, 1)
        axes.plot(times[buckets, 0], rows, "|", color=RED, markersize=6, label="rejected")
        for row, name in enumerate(names):
            late_times, _, _, rejected = self._late_of(name)
            axes.plot(late_times, np.where(np.isnan(rejected), np.nan, row), "|", color=RED, markersize=6)
        stride = math.ceil(len(names) / MOST_MAP_LABELS)
        axes.set_yticks(range(0, len(names), stride), names[::stride])
        axes.set_ylim(len(names), -1)
        add_heading(section, f"All rejected readings ({len(names)} of {len(sensors)} sensors)")

    def _late_of(self, name: str) -> Floats:
        """Rows of times, predictions, readings that were used, and rejected ones."""
        return self._late[name].extremes().reshape(-1, 4).T if name in self._late else np.empty((4, 0))

    def _panels(self, section: "SubFigure", count: int) -> list["Axes"]:
        panels = add_panels(section, count)
        times = self._times.extremes()
        for axes in panels:
            axes.update_datalim([(times.min(), 0), (times.max(), 0)], updatey=False)
        for axes in panels[-COLUMNS:]:
            axes.set_xlabel(f"hours from {self._start}" if self._start else f"time ({self._model.time_unit})")
        return panels

    def _number(self, time: float | str) -> float:
        if not isinstance(time, str):
            return time
        moment = datetime.fromisoformat(time)
        moment = moment.replace(tzinfo=moment.tzinfo or UTC)
        self._start = self._start or moment
        return (moment - self._start).total_seconds() / 3600


def _band(value: float | None, sd: float | None) -> tuple[float | None, ...]:
    """An output may be undefined."""
    if value is None or sd is None:
        return value, None, None
    return value, value - SDS_95 * sd, value + SDS_95 * sd


def _reading(sensor: Mapping[str, Any]) -> tuple[float | None, ...]:
    """The prediction, a reading that was used, and one that was rejected."""
    if sensor["health"] == "rejected":
        return sensor["predicted"], None, sensor["measured"]
    return sensor["predicted"], sensor["measured"], None


def _spread(names: Sequence[str]) -> list[str]:
    """As many as have room, taken evenly from each family such as x_0, x_1, and so on."""
    if len(names) <= MOST_PANELS:
        return list(names)
    by_family = sorted(names, key=lambda name: name.rstrip("0123456789"))
    return [by_family[round(place)] for place in np.linspace(0, len(names) - 1, MOST_PANELS)]
