// One plot on its card. This is the only module that knows uPlot, which index.html loads.
// uPlot gives the axes, the cursor and the zoom. Each series has times of its own, so the looks paint them.

import { element, setNotice, setText } from "./dom.js";
import { duration, number } from "./format.js";
import { LOOKS } from "./looks.js";
import { colour } from "./theme.js";

const AXIS = {
  stroke: () => colour("quiet"),
  font: "11px system-ui, sans-serif",
  grid: { stroke: () => colour("grid"), width: 1 },
  ticks: { show: false },
};

export function extent(series) {
  let low = Infinity;
  let high = -Infinity;
  for (const { points } of series) {
    for (const [, y, top = y] of points) {
      if (y === null) continue;
      low = Math.min(low, y);
      high = Math.max(high, top);
    }
  }
  return low <= high ? [low, high] : null;
}

function padded([low, high], share) {
  const isFlat = high - low <= 1e-12 * Math.abs(high);
  const margin = isFlat ? Math.abs(high) / 100 || 1 : share * (high - low);
  return [low - margin, high + margin];
}

function decades(_, __, low, high) {
  const ticks = [];
  for (let power = Math.ceil(Math.log10(low)); 10 ** power <= high; power++) ticks.push(10 ** power);
  return ticks;
}

// A plot has a title and `picture(scene)`, which gives:
//   range, the ends of its horizontal axis
//   series, each with a look, a label and points
//   stops, the places that the cursor can read, each with an x; and readout(stop) and when(stop)
//   note, and now and mark: where the future starts, and where an event lies
export class Chart {
  #picture = { series: [], stops: [] };
  #canvas = null;
  #readout = element("span", { class: "readout" });
  #when = element("span", { class: "when" });
  #note = element("p", { class: "note hint", hidden: "" });
  #frame = element("div", { class: "frame", tabindex: 0, role: "img", keydown: (event) => this.#step(event) });
  #resizer = new ResizeObserver(() => this.#canvas?.setSize(this.#size));

  constructor(plot, zoomTo, controls = []) {
    this.plot = plot;
    this.zoomTo = zoomTo;
    const title = element("h3", {}, plot.title, " ", element("span", { class: "unit" }, plot.unit ?? ""));
    const head = element("div", { class: "line" }, title, element("div", { class: "controls" }, ...controls));
    const caption = element("figcaption", {}, head, element("div", { class: "line" }, this.#readout, this.#when));
    if (plot.description) caption.append(element("p", { class: "description hint" }, plot.description));
    caption.append(this.#note);
    this.node = element("figure", { class: "card" }, caption, this.#frame);
    this.#frame.setAttribute("aria-label", `Plot of ${plot.title}. The arrow keys move the cursor.`);
    this.#resizer.observe(this.#frame);
  }

  get series() {
    return this.#picture.series;
  }

  draw(scene) {
    this.#picture = this.plot.picture(scene);
    const { range, series, note } = this.#picture;
    setNotice(this.#note, note ?? "");
    const [low, high] = extent(series) ?? [1, 1];
    const vertical = this.plot.isDuration ? [low / 2, high * 2] : padded([low, high], 0.08);
    const corners = [padded(range, 1 / 80), vertical];
    if (this.#canvas) this.#canvas.setData(corners);
    else this.#canvas = new uPlot(this.#options(scene.clock), corners, this.#frame);
    this.#describe();
  }

  close() {
    this.#resizer.disconnect();
    this.#canvas?.destroy();
  }

  get #size() {
    return { width: this.#frame.clientWidth, height: this.#frame.clientHeight };
  }

  #options(clock) {
    const { tick, isDuration, axis = "time" } = this.plot;
    const time = clock.hasTimestamps && !tick;
    const labels = (format) => (_, ticks) => ticks.map((each) => (each === null ? "" : format(each)));
    const plain = { size: 24, values: labels(tick ?? ((each) => clock.text(each))) };
    const vertical = isDuration
      ? { splits: decades, filter: (_, ticks) => ticks, values: labels(duration) }
      : { values: labels((each) => number(each, 8)) };
    return {
      ...this.#size,
      padding: [10, 18, 0, 0],
      legend: { show: false },
      tzDate: (seconds) => (clock.timeZone ? uPlot.tzDate(new Date(1000 * seconds), clock.timeZone) : new Date(1000 * seconds)),
      scales: {
        x: { time, range: (canvas) => canvas.data[0] },
        y: { distr: isDuration ? 3 : 1, range: (canvas) => canvas.data[1] },
      },
      axes: [
        { ...AXIS, space: 70, ...(time ? { size: 40 } : plain) },
        { ...AXIS, size: 60, space: 28, ...vertical },
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      cursor: { y: false, points: { show: false }, drag: { setScale: false }, sync: { key: axis } },
      hooks: {
        draw: [(canvas) => this.#paint(canvas)],
        setCursor: [() => this.#describe()],
        setSelect: [(canvas) => this.#zoom(canvas)],
      },
    };
  }

  #paint(canvas) {
    const { ctx: context, bbox: box } = canvas;
    const { series, now, mark } = this.#picture;
    const ratio = context.canvas.width / canvas.width;
    const across = (x) => canvas.valToPos(x, "x");
    const down = (y) => (y === null ? null : canvas.valToPos(y, "y"));
    const width = box.width / ratio;
    const height = box.height / ratio;
    context.save();
    context.translate(box.left, box.top);
    context.scale(ratio, ratio);
    context.beginPath();
    context.rect(0, 0, width, height);
    context.clip();
    if (Number.isFinite(now)) {
      context.fillStyle = colour("future");
      context.fillRect(across(now), 0, width, height);
    }
    if (Number.isFinite(mark)) LOOKS.mark(context, [[across(mark), 0], [across(mark), height]]);
    for (const { look, points } of series) {
      LOOKS[look](context, points.map(([x, ...ys]) => [across(x), ...ys.map(down)]));
    }
    context.restore();
  }

  // The index of the stop nearest to the cursor. Without one, that nearest to the mark, or the last.
  get #index() {
    const { stops, mark } = this.#picture;
    const left = this.#canvas?.cursor.left;
    const x = left >= 0 ? this.#canvas.posToVal(left, "x") : mark;
    if (!Number.isFinite(x)) return stops.length - 1;
    const distances = stops.map((stop) => Math.abs(stop.x - x));
    return distances.indexOf(Math.min(...distances));
  }

  #describe() {
    const { stops, readout, when } = this.#picture;
    const stop = stops[this.#index];
    setText(this.#readout, stop ? readout(stop) : "no values");
    setText(this.#when, stop ? `at ${when(stop)}` : "");
  }

  #zoom(canvas) {
    const { left, width } = canvas.select;
    canvas.setSelect({ left: 0, width: 0 }, false);
    if (width > 4) this.zoomTo([canvas.posToVal(left, "x"), canvas.posToVal(left + width, "x")]);
  }

  #step(event) {
    const { stops } = this.#picture;
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction || !stops.length) return;
    event.preventDefault();
    const index = this.#index + direction * (event.shiftKey ? 10 : 1);
    const { x } = stops[Math.max(0, Math.min(stops.length - 1, index))];
    this.#canvas.setCursor({ left: this.#canvas.valToPos(x, "x"), top: 1 }, true, true);
  }
}
