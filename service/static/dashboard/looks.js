// How each series is drawn. They differ in dash or shape as well as in colour.
// A look paints a list of [x, y] in CSS pixels, where a y of null is a gap.

import { element } from "./dom.js";
import { colour } from "./theme.js";

function runs(points) {
  const all = [[]];
  for (const point of points) {
    if (point[1] === null) all.push([]);
    else all.at(-1).push(point);
  }
  return all.filter((run) => run.length);
}

function stroke(context, path, name, width, dash = []) {
  context.strokeStyle = colour(name);
  context.lineWidth = width;
  context.lineJoin = "round";
  context.setLineDash(dash);
  context.stroke(path);
}

function line(name, width, dash) {
  return (context, points) => {
    const path = new Path2D();
    for (const run of runs(points)) {
      path.moveTo(...run[0]);
      for (const [x, y] of run) path.lineTo(x, y);
      if (run.length === 1) ring(path, ...run[0], 1); // A line needs two points.
    }
    stroke(context, path, name, width, dash);
  };
}

// Its points are [x, low, high].
function band(name) {
  return (context, points) => {
    const path = new Path2D();
    for (const run of runs(points)) {
      path.moveTo(run[0][0], run[0][1]);
      for (const [x, low] of run) path.lineTo(x, low);
      for (const [x, , high] of run.reverse()) path.lineTo(x, high);
    }
    context.fillStyle = colour(name);
    context.fill(path);
  };
}

function marks(name, size, trace) {
  return (context, points) => {
    const path = new Path2D();
    for (const [x, y] of points) if (y !== null) trace(path, x, y, size);
    stroke(context, path, name, 1.5);
  };
}

function dot(path, x, y, r) {
  path.rect(x - r, y - r, 2 * r, 2 * r);
}

function ring(path, x, y, r) {
  path.moveTo(x + r, y);
  path.arc(x, y, r, 0, 2 * Math.PI);
}

function triangle(path, x, y, r) {
  path.moveTo(x, y - r);
  path.lineTo(x + r, y + r);
  path.lineTo(x - r, y + r);
  path.closePath();
}

function cross(path, x, y, r) {
  for (const side of [r, -r]) {
    path.moveTo(x - r, y - side);
    path.lineTo(x + r, y + side);
  }
}

export const LOOKS = {
  band: band("band"),
  estimate: line("accent", 2),
  forecast: line("accent", 2, [5, 4]),
  rival: line("rival", 1.5, [2, 3]),
  truth: line("text", 1.25, [7, 5]),
  reading: marks("quiet", 0.6, dot),
  late: marks("quiet", 2.5, ring),
  predicted: line("accent", 1.5),
  suspect: marks("warn", 3.5, triangle),
  rejected: marks("bad", 3, cross),
  target: line("good", 1.5, [10, 3, 2, 3]),
  limit: line("bad", 1.25, [4, 3]),
  plan: line("plan", 2),
  move: line("plan", 1.5, [2, 3]),
  mark: line("text", 1),
  pen0: line("accent", 1.75),
  pen1: line("rival", 1.75, [7, 3]),
  pen2: line("good", 1.75, [2, 2]),
  pen3: line("plan", 1.75, [10, 3, 2, 3]),
  pen4: line("text", 1),
  pen5: line("bad", 1.75, [4, 5]),
};
export const PENS = Object.keys(LOOKS).filter((look) => look.startsWith("pen"));

const MARKS = ["reading", "late", "suspect", "rejected"];

function swatch(look) {
  const canvas = element("canvas", { width: 24 * devicePixelRatio, height: 12 * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  if (look === "band") LOOKS.band(context, [[0, 1, 11], [24, 1, 11]]);
  else LOOKS[look](context, MARKS.includes(look) ? [[18, 6]] : [[0, 6], [24, 6]]);
  return canvas;
}

export class Legend {
  node = element("ul", { class: "legend" });
  #shown = "";

  // Names the series that have a label, and something to show.
  draw(series) {
    const visible = series.filter(({ label, points }) => label && points.some(([, y]) => y !== null));
    const labels = new Map(visible.map(({ label, look }) => [label, look]));
    const shown = JSON.stringify([...labels, colour("text")]);
    if (shown === this.#shown) return;
    this.#shown = shown;
    this.node.replaceChildren(...[...labels].map(([label, look]) => element("li", {}, swatch(look), label)));
  }
}
