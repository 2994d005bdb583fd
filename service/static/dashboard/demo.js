// What only the demo has: the true state, a second estimator to compare with, and faults to inject.

import { read, request } from "./api.js";
import { button, element, foldable, setText } from "./dom.js";
import { Feed } from "./feed.js";
import { pointsIn } from "./points.js";
import { overTime, series } from "./series.js";

export const COMPILING = "On its first run the demo compiles the solver, which takes a minute or two. The plots then appear.";

const FAULTS = { spike: "Spike", drift: "Drift", freeze: "Freeze", dropout: "Dropout" };

export class Demo {
  #truth = new Map();
  #truthEnd = 0;
  #isReading = false;
  #active = element("span", { class: "hint", role: "status" });

  constructor(feed, { robust, least_squares }, sensors) {
    this.feed = feed;
    const isRobust = feed.id === robust;
    this.rival = new Feed(isRobust ? least_squares : robust, feed.capacity, feed.changed);
    this.rivalLabel = isRobust ? "least squares" : "robust";
    const options = sensors.map(({ name }) => element("option", {}, name));
    const sensor = element("select", { "aria-label": "Sensor to break" }, ...options);
    const inject = ([kind, label]) => button(label, () => this.#send("POST", { sensor: sensor.value, kind }));
    const clear = button("Clear faults", () => this.#send("DELETE"));
    const buttons = element("div", { class: "demo" }, sensor, ...Object.entries(FAULTS).map(inject), clear);
    this.node = foldable("Break a sensor", [this.#active], [buttons]);
  }

  get notice() {
    return this.feed.connected && !this.feed.newest ? COMPILING : "";
  }

  covers({ sequence }) {
    return this.#truth.has(sequence) && this.rival.newest?.sequence >= sequence;
  }

  // Beside an estimate's own points, and over the same stretch.
  seriesOverTime(variable, own) {
    const isShown = ({ x }) => x >= own[0]?.x && x <= own.at(-1).x;
    const rival = overTime(pointsIn(this.rival.estimates, variable));
    const states = variable.kind === "states" ? [...this.#truth.values()] : [];
    const truth = states.map(({ time, states }) => ({ x: time, value: states[variable.name] }));
    return [series("rival", this.rivalLabel, rival.filter(isShown)), series("truth", "truth", truth.filter(isShown))];
  }

  // Beside the points of a profile in this estimate.
  seriesAlong(points, estimate) {
    const rival = this.rival.estimates.find(({ sequence }) => sequence === estimate?.sequence);
    const truth = this.#truth.get(estimate?.sequence);
    return [
      series("rival", this.rivalLabel, points, ({ member }) => rival?.[member.kind][member.name].value),
      series("truth", "truth", points, ({ member }) => truth?.states[member.name]),
    ];
  }

  refresh(summaries, { faults }) {
    const rival = summaries.find(({ id }) => id === this.rival.id);
    if (rival) this.rival.connect(rival.sequence);
    this.#list(faults);
  }

  // Fetches the truth up to the newest estimate, one request at a time.
  async catchUp() {
    const newest = this.feed.newest?.sequence ?? 0;
    if (this.#isReading || !this.feed.connected || this.#truthEnd >= newest) return;
    this.#isReading = true;
    const after = Math.max(this.#truthEnd, newest - this.feed.capacity);
    // An outage is reported by the page's own polling, and the next call tries again.
    const { truth } = await read(`v1/demo/truth?after=${after}`).catch(() => ({ truth: [] }));
    this.#isReading = false;
    for (const entry of truth) this.#truth.set(entry.sequence, entry);
    this.#truthEnd = truth.at(-1)?.sequence ?? this.#truthEnd;
    for (const sequence of this.#truth.keys()) {
      if (sequence > newest - this.feed.capacity) break;
      this.#truth.delete(sequence);
    }
    if (truth.length) this.feed.changed();
  }

  close() {
    this.rival.close();
  }

  async #send(method, fault) {
    try {
      const response = await request("v1/demo/faults", { method, content: fault });
      this.#list((await response.json()).faults);
    } catch (error) {
      setText(this.#active, error.message);
    }
  }

  #list(faults) {
    const active = faults.map(({ sensor, kind }) => `${kind} on ${sensor}`).join(", ");
    setText(this.#active, active ? `Active: ${active}` : "No fault is active");
  }
}
