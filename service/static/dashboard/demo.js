// What only the demo has: the true state, a second estimator to compare with, and faults to inject.

import { read, request } from "./api.js";
import { button, element, setText } from "./dom.js";
import { Feed } from "./feed.js";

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
    this.labels = { truth: "truth", rival: isRobust ? "least squares" : "robust" };
    const options = sensors.map(({ name }) => element("option", {}, name));
    const sensor = element("select", { "aria-label": "Sensor to break" }, ...options);
    const inject = ([kind, label]) => button(label, () => this.#send("POST", { sensor: sensor.value, kind }));
    this.node = element(
      "section",
      { class: "card demo", "aria-label": "Demo" },
      element("h2", {}, "Break a sensor"),
      sensor,
      ...Object.entries(FAULTS).map(inject),
      button("Clear faults", () => this.#send("DELETE")),
      this.#active,
    );
  }

  truthAt(sequence) {
    return this.#truth.get(sequence);
  }

  rivalAt(sequence) {
    const estimate = this.rival.estimates[sequence - this.rival.estimates[0]?.sequence];
    return estimate?.sequence === sequence ? estimate : undefined;
  }

  covers(sequence) {
    return Boolean(this.truthAt(sequence) && this.rivalAt(sequence));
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
    for (const { sequence, states } of truth) this.#truth.set((this.#truthEnd = sequence), states);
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
      const response = await request("v1/demo/faults", method, fault);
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
