// Which plots are on the page: the overlay, the pinned ones, then the first few of each kind that match the search.

import { Card } from "./card.js";
import { Chart } from "./chart.js";
import { button, element, setText } from "./dom.js";
import { Overlay } from "./overlay.js";
import { timingPlot } from "./plots.js";
import { Section } from "./section.js";
import { listProfiles, matches } from "./variables.js";

const FIRST_PER_SECTION = 6;
const MORE_PER_SECTION = 12;

// A variable belongs to the first section that takes it.
const SECTIONS = {
  "Targets and limits": ({ isMoved, targets, limits }) => targets?.length || (limits?.length && !isMoved),
  Moves: ({ isMoved }) => isMoved,
  Profiles: ({ members }) => members,
  "States and parameters": ({ kind }) => ["parameters", "states", "algebraics"].includes(kind),
  Outputs: ({ kind }) => kind === "outputs",
  Inputs: ({ kind }) => kind === "inputs",
  Readings: ({ kind }) => kind === "sensors",
};

// A limit on an expression has no plot, and must not seem absent.
function describeOtherLimits(variables, control) {
  const plotted = new Set(variables.flatMap(({ limits }) => limits.map(({ name }) => name)));
  const others = Object.keys(control?.limits ?? {}).filter((name) => !plotted.has(name));
  return others.length ? `These limits are on no single variable, and are not plotted: ${others.join(", ")}` : "";
}

export class Board {
  #cards = new Map();
  #pinned = new Section("Pinned");
  #timing = new Section("Timing");
  #nothing = element("p", { class: "notice quiet" }, "No variable matches the search.");

  constructor(variables, description, actions) {
    this.id = description.id;
    this.actions = actions;
    this.items = [...listProfiles(variables, description), ...variables];
    this.overlay = new Overlay(variables, actions.change);
    const titleOf = (item) => Object.keys(SECTIONS).find((title) => SECTIONS[title](item));
    this.groups = Object.keys(SECTIONS).map((title) => this.#group(title, this.items.filter((item) => titleOf(item) === title)));
    this.#timing.fill([new Chart(timingPlot(), (zoom) => actions.change({ zoom }))]);
    this.sections = [this.overlay.section, this.#pinned, ...this.groups.map(({ section }) => section), this.#timing];
    const limits = element("p", { class: "hint" }, describeOtherLimits(variables, description.control));
    this.node = element("div", { class: "board" }, this.#nothing, limits, ...this.sections.map(({ node }) => node));
  }

  // Of the variables whose history the charts need.
  get keys() {
    const sources = this.sections.flatMap(({ charts }) => charts.flatMap(({ plot }) => plot.sources));
    return [...new Set(sources.map(({ key }) => key))].sort();
  }

  arrange(view) {
    const focused = document.activeElement;
    const previous = this.#cards;
    this.#cards = new Map();
    const chartOf = (item) => {
      const card = previous.get(item.key) ?? new Card(this.id, item, this.actions);
      card.arrange(view);
      this.#cards.set(item.key, card);
      return card.chart;
    };
    this.overlay.arrange(view);
    this.#pinned.fill(this.items.filter(({ key }) => view.pins.has(key)).map(chartOf));
    for (const { section, items, most, more } of this.groups) {
      const found = items.filter((item) => !view.pins.has(item.key) && matches(item, view.search));
      section.fill(found.slice(0, most).map(chartOf));
      more.hidden = found.length <= most;
      setText(more, `${most} of ${found.length}: show more`);
    }
    for (const [key, card] of previous) if (!this.#cards.has(key)) card.chart.close();
    this.#nothing.hidden = this.#cards.size > 0;
    focused?.focus({ preventScroll: true }); // Moving a card takes the focus from its button.
  }

  draw(scene) {
    const others = [...this.overlay.section.charts, ...this.#timing.charts];
    for (const each of [...this.#cards.values(), ...others]) each.draw(scene);
    for (const section of this.sections) section.drawLegend();
  }

  close() {
    for (const chart of this.sections.flatMap(({ charts }) => charts)) chart.close();
  }

  #group(title, items) {
    const more = button("", () => {
      group.most += MORE_PER_SECTION;
      this.actions.change({});
    });
    const group = { section: new Section(title, more), items, most: FIRST_PER_SECTION, more };
    return group;
  }
}
