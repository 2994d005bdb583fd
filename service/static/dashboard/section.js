// A heading, a legend and charts.

import { element } from "./dom.js";
import { Legend } from "./looks.js";

export class Section {
  charts = [];
  #legend = new Legend();
  #cards = element("div", { class: "cards" });

  constructor(title, ...controls) {
    const heading = element("div", { class: "heading" }, element("h2", {}, title), ...controls, this.#legend.node);
    this.node = element("section", { "aria-label": title }, heading, this.#cards);
  }

  fill(charts) {
    this.charts = charts;
    this.#cards.replaceChildren(...charts.map(({ node }) => node));
    this.node.hidden = !charts.length;
  }

  drawLegend() {
    this.#legend.draw(this.charts.flatMap(({ series }) => series));
  }
}
