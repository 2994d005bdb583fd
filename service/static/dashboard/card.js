// The chart of a variable or a profile, with its buttons.

import { changeTarget, switchSensor } from "./changes.js";
import { Chart } from "./chart.js";
import { button, setText } from "./dom.js";
import { PENS } from "./looks.js";
import { variablePlot } from "./plots.js";
import { profilePlot } from "./profiles.js";

export class Card {
  #scene = null;

  // `actions` has change(part of the view) and toggle(the name of a set in the view, key).
  constructor(id, item, actions) {
    const { key, kind, name, members, targets = [] } = item;
    const plot = members ? profilePlot(item) : variablePlot(item);
    const toggle = (label, set) =>
      button(label, () => actions.toggle(set, key), { "aria-label": `${label} ${plot.title}` });
    const retarget = (target) => {
      const change = () => changeTarget(id, target, this.#scene.control.targets[target].value, item.unit);
      return button("Set target", change, { "aria-label": `Set the target ${target}` });
    };
    this.item = item;
    this.pin = toggle("Pin", "pins");
    this.overlay = toggle("Overlay", "overlay");
    this.overlay.hidden = !plot.sources.length;
    this.power = button("", () => switchSensor(id, name, this.#isOff));
    this.power.hidden = kind !== "sensors" || Boolean(members);
    const zoomTo = (range) => actions.change(members ? { indices: range } : { zoom: range });
    this.chart = new Chart(plot, zoomTo, [...targets.map(retarget), this.power, this.overlay, this.pin]);
  }

  get #isOff() {
    return this.#scene.settings.sensors_off.includes(this.item.name);
  }

  arrange({ pins, overlay }) {
    const { key } = this.item;
    this.pin.setAttribute("aria-pressed", pins.has(key));
    this.overlay.setAttribute("aria-pressed", overlay.has(key));
    this.overlay.disabled = !overlay.has(key) && overlay.size >= PENS.length;
    this.overlay.title = this.overlay.disabled ? `The overlay holds ${PENS.length} at most. Take one out first.` : "";
  }

  draw(scene) {
    this.#scene = scene;
    setText(this.power, this.#isOff ? "Switch on" : "Switch off");
    this.power.setAttribute("aria-label", `${this.power.textContent} ${this.item.name}`);
    this.chart.draw(scene);
  }
}
