// The grid of sensors, as they are now. Pressing one pins its readings.

import { CONDITIONS } from "./badge.js";
import { button, element, foldable, setText } from "./dom.js";
import { healthOf } from "./findings.js";
import { matches } from "./variables.js";

const MOST_WITH_WORDS = 12;

export class HealthGrid {
  #summary = element("span", { class: "hint" });

  constructor(sensors, togglePin) {
    this.cells = sensors.map(({ key, name }) => ({ key, name, node: button(name, () => togglePin(key)) }));
    this.isDense = sensors.length > MOST_WITH_WORDS;
    const grid = element("div", { class: this.isDense ? "health dense" : "health" });
    grid.append(...this.cells.map(({ node }) => node));
    this.node = foldable("Sensor health", [this.#summary], [grid]);
    this.node.open ||= !this.isDense;
  }

  arrange({ search, pins }) {
    for (const cell of this.cells) {
      cell.node.hidden = !matches(cell, search);
      cell.node.setAttribute("aria-pressed", pins.has(cell.key));
    }
    this.node.hidden = this.cells.every(({ node }) => node.hidden);
  }

  draw(estimates, settings) {
    const counts = { rejected: 0, suspect: 0, silent: 0, off: 0, missing: 0, ok: 0 };
    for (const { name, node } of this.cells) {
      const health = healthOf(name, estimates, settings);
      const { symbol, tone } = CONDITIONS[health];
      counts[health] += 1;
      node.className = tone;
      node.title = `${name}: ${health}`;
      node.setAttribute("aria-label", node.title);
      setText(node, `${symbol} ${name}${this.isDense ? "" : ` · ${health}`}`);
    }
    const present = Object.entries(counts).filter(([, count]) => count);
    setText(this.#summary, present.map(([health, n]) => `${CONDITIONS[health].symbol} ${n} ${health}`).join(" · "));
  }
}
