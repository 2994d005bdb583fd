// Points as series to draw, and as text. Each point has an x, which is a time or a place along a profile.

import { interval, number } from "./format.js";

const Z_95 = 1.96;

export function overTime(points) {
  return points.map((point) => ({ ...point, x: point.time }));
}

export function series(look, label, points, pick = ({ value }) => value) {
  return { look, label, points: points.map((point) => [point.x, pick(point) ?? null]) };
}

// Each value holds until the next, and the last until `end`.
export function stepped({ look, label, points }, end) {
  return { look, label, points: points.flatMap(([x, y], at) => [[x, y], [points[at + 1]?.[0] ?? end, y]]) };
}

export function band(points) {
  const edges = ({ x, value, sd }) => (value === null || sd === null ? [x, null] : [x, value - Z_95 * sd, value + Z_95 * sd]);
  return { look: "band", label: "95 % band", points: points.map(edges) };
}

export function readingSeries(points) {
  const having = (health) => points.filter((point) => point.health === health);
  const measured = (point) => point.measured;
  return [
    series("reading", "reading", having("ok"), measured),
    series("late", "late reading", having("ok").filter(({ late }) => late), measured),
    series("predicted", "prediction", points, ({ predicted }) => predicted),
    series("suspect", "suspect", having("suspect"), measured),
    series("rejected", "rejected", having("rejected"), measured),
  ];
}

export function readout(point) {
  if ("measured" in point) return `${number(point.measured)} · predicted ${number(point.predicted)}`;
  return interval(point.value, Z_95 * point.sd);
}
