// One plot on its card. This is the only module that knows uPlot, which index.html loads.

import { element, setText } from "./dom.js";
import { duration, moment, number } from "./format.js";
import { LOOKS } from "./looks.js";
import { colour } from "./theme.js";

const HEIGHT = 180;
const AXIS = {
  stroke: () => colour("quiet"),
  font: "11px system-ui, sans-serif",
  grid: { stroke: () => colour("grid"), width: 1 },
  ticks: { show: false },
};

export class Chart {
  #points = [];
  #range = [0, 1];
  #canvas = null;
  #readout = element("span", { class: "readout" });
  #when = element("span", { class: "when" });
  #frame = element("div", { class: "frame", tabindex: 0, role: "img", keydown: (event) => this.#step(event) });
  #resizer = new ResizeObserver(() => this.#canvas?.setSize(this.#size));

  constructor(plot, timeUnit, zoomTo, ...controls) {
    Object.assign(this, { plot, timeUnit, zoomTo });
    const title = element("h3", {}, plot.title, " ", element("span", { class: "unit" }, plot.unit ?? ""));
    const caption = element("figcaption", {}, title, ...controls, this.#readout, this.#when);
    if (plot.description) caption.append(element("p", { class: "description hint" }, plot.description));
    this.node = element("figure", { class: "card" }, caption, this.#frame);
    this.#frame.setAttribute("aria-label", `Plot of ${plot.title}. The arrow keys move the cursor.`);
    this.#resizer.observe(this.#frame);
  }

  draw(estimates, zoom) {
    const all = estimates.length ? this.plot.points(estimates) : [];
    const points = (this.#points = zoom ? all.filter(({ x }) => x >= zoom[0] && x <= zoom[1]) : all);
    if (!points.length && !this.#canvas) return;
    const [first, last] = zoom ?? [points[0]?.x ?? 0, points.at(-1)?.x ?? 0];
    const margin = (last - first) / 80 || 1; // so that a mark at either end is whole
    this.#range = [first - margin, last + margin];
    const values = this.plot.series.map(({ value }) => points.map((point) => value(point) ?? null));
    const data = [points.map(({ x }) => x), ...values];
    if (this.#canvas) this.#canvas.setData(data);
    else this.#canvas = new uPlot(this.#options(typeof estimates[0].time === "string"), data, this.#frame);
    this.#describe();
  }

  close() {
    this.#resizer.disconnect();
    this.#canvas?.destroy();
  }

  get #size() {
    return { width: this.#frame.clientWidth, height: HEIGHT };
  }

  #options(hasTimestamps) {
    const { series, banded, isProfile, isDuration } = this.plot;
    const time = hasTimestamps && !isProfile;
    const labels = (format) => (_, ticks) => ticks.map((tick) => (tick === null ? "" : format(tick)));
    const plain = labels((tick) => (isProfile ? (Number.isInteger(tick) ? tick : "") : moment(tick, this.timeUnit)));
    const decades = (_, __, low, high) => {
      const ticks = [];
      for (let power = Math.ceil(Math.log10(low)); 10 ** power <= high; power++) ticks.push(10 ** power);
      return ticks;
    };
    const vertical = isDuration
      ? { splits: decades, filter: (_, ticks) => ticks, values: labels(duration) }
      : { values: labels((tick) => number(tick, 8)) };
    return {
      ...this.#size,
      padding: [10, 14, 0, 0],
      legend: { show: false },
      scales: { x: { time, range: () => this.#range }, y: isDuration ? { distr: 3 } : {} },
      axes: [
        { ...AXIS, space: 70, ...(time ? { size: 40 } : { size: 24, values: plain }) },
        { ...AXIS, size: 58, space: 28, ...vertical },
      ],
      series: [{}, ...series.map(({ look }) => ({ ...LOOKS[look], points: { show: false } }))],
      bands: banded ? [{ series: [1, 2], fill: () => colour("band") }] : [],
      cursor: {
        y: false,
        points: { show: false },
        drag: { setScale: false },
        sync: { key: isProfile ? "index" : "time" },
      },
      hooks: { setCursor: [() => this.#describe()], setSelect: [(canvas) => this.#zoom(canvas)] },
    };
  }

  #describe() {
    const point = this.#points[this.#canvas?.cursor.idx] ?? this.#points.at(-1);
    setText(this.#readout, point ? this.plot.readout(point) : "");
    setText(this.#when, point ? `at ${moment((point.estimate ?? point).time, this.timeUnit)}` : "");
  }

  #zoom(canvas) {
    const { left, width } = canvas.select;
    canvas.setSelect({ left: 0, width: 0 }, false);
    if (width > 4) this.zoomTo([canvas.posToVal(left, "x"), canvas.posToVal(left + width, "x")]);
  }

  #step(event) {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction || !this.#points.length) return;
    event.preventDefault();
    const last = this.#points.length - 1;
    const index = (this.#canvas.cursor.idx ?? last) + direction * (event.shiftKey ? 10 : 1);
    const left = this.#canvas.valToPos(this.#points[Math.max(0, Math.min(last, index))].x, "x");
    this.#canvas.setCursor({ left, top: 1 }, true, true);
  }
}
