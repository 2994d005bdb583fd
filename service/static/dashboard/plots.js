// The plots over time. Each makes a picture for its chart from the scene, and names the `sources` that it needs.

import { extent } from "./chart.js";
import { duration, number } from "./format.js";
import { describeGoals, goalSeries, moveOf } from "./goals.js";
import { PENS } from "./looks.js";
import { pointsIn } from "./points.js";
import { band, overTime, readingSeries, readout, series, stepped } from "./series.js";
import { variable } from "./variables.js";

const UPDATE = variable("timing", "update_seconds");
const BACKGROUND = variable("timing", "background_seconds");

function frame({ range, now, mark, clock }) {
  return { range, now, mark, when: ({ x }) => clock.text(x) };
}

function shown(item, { pointsOf, range: [start, end] }) {
  return overTime(pointsOf(item)).filter(({ x }) => x >= start && x <= end);
}

function inputSeries({ shape = "constant" }, points) {
  if (shape === "impulse") return series("late", "impulse", points.filter(({ value }) => value));
  const line = series("estimate", "in force", points);
  return shape === "constant" ? stepped(line, points.at(-1)?.x) : line;
}

function ownSeries(item, points, scene) {
  if (item.kind === "inputs") return [inputSeries(item, points)];
  const ahead = overTime(pointsIn(scene.forecast, item));
  if (item.kind === "sensors") {
    const onTime = ahead.filter(({ late }) => !late);
    return [...readingSeries(points), series("forecast", "forecast", onTime, ({ predicted }) => predicted)];
  }
  return [
    band(points),
    band(ahead),
    series("estimate", "estimate", points),
    series("forecast", "forecast", ahead),
    ...(scene.demo?.seriesOverTime(item, points) ?? []),
  ];
}

export function variablePlot(item) {
  const picture = (scene) => {
    const points = shown(item, scene);
    // A laboratory's sensor is missing from most samples, and the cursor should find its results.
    const read = points.filter(({ measured }) => measured !== null);
    const own = ownSeries(item, points, scene);
    return {
      ...frame(scene),
      series: [...own, ...goalSeries(item, own, scene)],
      stops: read.length ? read : points,
      readout,
      note: describeGoals(item, scene),
    };
  };
  const stored = item.kind === "targets" ? [] : [item];
  const sources = item.isMoved ? [item, moveOf(item)] : stored;
  return { title: item.name, unit: item.unit, description: item.description, sources, picture };
}

function penOf(item, look, hasOwnScale, scene) {
  const name = item.kind === "sensors" ? `${item.name} reading` : item.name;
  const all = shown(item, scene).map((point) => ({ x: point.x, value: point.value ?? point.measured ?? null }));
  const points = item.kind === "sensors" ? all.filter(({ value }) => value !== null) : all;
  const [low, high] = extent([series(look, name, points)]) ?? [0, 0];
  const percent = ({ value }) => (value === null ? null : high > low ? (100 * (value - low)) / (high - low) : 50);
  const label = `${name} (${number(low)} to ${number(high)} ${item.unit})`.replace(" )", ")");
  const line = hasOwnScale ? series(look, label, points, percent) : series(look, name, points);
  const isHeld = item.kind === "inputs" && !item.shape;
  return { name, points, line: isHeld ? stepped(line, points.at(-1)?.x) : line };
}

export function overlayPlot(items, haveOwnScales) {
  const picture = (scene) => {
    const pens = items.map((item, at) => penOf(item, PENS[at], haveOwnScales, scene));
    const times = new Set(pens.flatMap(({ points }) => points.map(({ x }) => x)));
    const valueAt = (time, { name, points }) => `${name} ${number(points.findLast(({ x }) => x <= time)?.value)}`;
    return {
      ...frame(scene),
      series: pens.map(({ line }) => line),
      stops: [...times].sort((a, b) => a - b).map((x) => ({ x })),
      readout: ({ x }) => pens.map((pen) => valueAt(x, pen)).join(" · "),
    };
  };
  const unit = haveOwnScales ? "% of each one's range" : [...new Set(items.map((item) => item.unit))].join(", ");
  return { title: items.map(({ name }) => name).join(", "), unit, sources: items, picture };
}

export function timingPlot() {
  const picture = (scene) => {
    const updates = shown(UPDATE, scene);
    const solves = shown(BACKGROUND, scene);
    const positive = ({ value }) => value || null; // A logarithmic axis has no place for zero.
    return {
      ...frame(scene),
      series: [
        series("predicted", "update", updates, positive),
        series("rival", "background solve", solves, positive),
        { look: "truth", label: "sample time", points: scene.range.map((x) => [x, scene.sampleSeconds]) },
      ],
      stops: updates,
      readout: (update) =>
        `update ${duration(update.value)} · background ${duration(solves.findLast(({ x }) => x <= update.x)?.value)}` +
        ` · sample time ${duration(scene.sampleSeconds)}`,
    };
  };
  return { title: "Computing time", isDuration: true, sources: [UPDATE, BACKGROUND], picture };
}
