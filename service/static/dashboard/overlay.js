// Several variables in one plot.

import { Chart } from "./chart.js";
import { button } from "./dom.js";
import { PENS } from "./looks.js";
import { overlayPlot } from "./plots.js";
import { Section } from "./section.js";

export class Overlay {
  #haveOwnScales = false;

  constructor(variables, change) {
    this.variables = new Map(variables.filter(({ kind }) => kind !== "targets").map((item) => [item.key, item]));
    this.change = change;
    this.scales = button("Own scales", () => change({ scales: this.#haveOwnScales ? "shared" : "own" }));
    const clear = button("Clear", () => change({ overlay: new Set(), scales: null }));
    this.section = new Section("Overlay", this.scales, clear);
    this.section.node.classList.add("overlay");
  }

  // One unit means one scale, unless the user says otherwise.
  arrange({ overlay, scales }) {
    const items = [...overlay].flatMap((key) => this.variables.get(key) ?? []).slice(0, PENS.length);
    const units = new Set(items.map(({ unit }) => unit));
    this.#haveOwnScales = scales ? scales === "own" : units.size > 1;
    this.scales.setAttribute("aria-pressed", this.#haveOwnScales);
    this.section.charts[0]?.close();
    const plot = overlayPlot(items, this.#haveOwnScales);
    this.section.fill(items.length ? [new Chart(plot, (zoom) => this.change({ zoom }))] : []);
  }
}
