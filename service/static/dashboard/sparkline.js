// A line with no axes.

const SVG = "http://www.w3.org/2000/svg";

// From 0 to 100, or 50 where all are alike.
function percents(values) {
  const low = Math.min(...values);
  const size = Math.max(...values) - low;
  return values.map((value) => (size ? (100 * (value - low)) / size : 50));
}

export class Sparkline {
  node = document.createElementNS(SVG, "svg");
  #line = document.createElementNS(SVG, "polyline");

  constructor() {
    this.node.setAttribute("viewBox", "0 -5 100 110");
    this.node.setAttribute("preserveAspectRatio", "none");
    this.node.setAttribute("aria-hidden", "true");
    this.node.append(this.#line);
  }

  draw(points) {
    const known = points.filter(([, y]) => y !== null);
    const xs = percents(known.map(([x]) => x));
    const ys = percents(known.map(([, y]) => -y));
    this.#line.setAttribute("points", xs.map((x, at) => `${x},${ys[at]}`).join(" "));
  }
}
