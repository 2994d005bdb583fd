// The page of one estimator.

import { writeAddress } from "./address.js";
import { read } from "./api.js";
import { Board } from "./board.js";
import { Clock, sampleSeconds } from "./clock.js";
import { Condition } from "./condition.js";
import { Demo } from "./demo.js";
import { element } from "./dom.js";
import { EventList } from "./events.js";
import { Feed } from "./feed.js";
import { staleness } from "./findings.js";
import { Future } from "./future.js";
import { HealthGrid } from "./health.js";
import { Past } from "./past.js";
import { Query } from "./query.js";
import { MOST_STREAMED } from "./spans.js";
import { Toolbar } from "./toolbar.js";
import { listVariables } from "./variables.js";

// Drawing keeps its own pace, however fast estimates come.
const FRAME = 200; // ms
const LEAST_ESTIMATES = 30;
const MOST_VALUES = 150_000; // estimates times variables
const SAMPLES_AROUND_EVENT = 30;
const MOST_CHANGES = 1000;

function setUp({ settings, control, time_origin }) {
  return JSON.stringify([settings, control, time_origin]);
}

export class EstimatorPage {
  #isDue = true;
  #hasNews = false; // from a stream, which is no reason to paint a stored range again
  #redraw = () => (this.#isDue = true);
  #changes = new Query(this.#redraw); // of targets, and rewinds

  constructor(view, description, demoIds) {
    this.view = view;
    this.description = description;
    const variables = listVariables(description);
    const sensors = variables.filter(({ kind }) => kind === "sensors");
    const fitting = Math.max(LEAST_ESTIMATES, Math.floor(MOST_VALUES / variables.length));
    const change = (part) => this.#change(part);
    const toggle = (set, key) => {
      if (!view[set].delete(key)) view[set].add(key);
      change({});
    };
    this.feed = new Feed(view.id, Math.min(MOST_STREAMED, fitting), () => (this.#hasNews = true));
    this.past = new Past(this.feed, this.#redraw);
    this.future = new Future(this.feed, this.#redraw);
    this.demo = Object.values(demoIds ?? {}).includes(view.id) ? new Demo(this.feed, demoIds, sensors) : null;
    this.condition = new Condition(view.id, description.description);
    this.toolbar = new Toolbar(view, change);
    this.events = new EventList(view.id, (time, event) => this.#goTo(time, event));
    this.health = new HealthGrid(sensors, (key) => toggle("pins", key));
    this.board = new Board(variables, description, { change, toggle });
    // The details come and go, so they lie beside or below the buttons, which must not move under the pointer.
    const aside = element("aside", {}, this.demo?.node ?? "", this.condition.details, this.events.node);
    const columns = element("div", { class: "columns" }, aside, element("div", {}, this.health.node, this.board.node));
    this.node = element("div", {}, this.condition.node, this.toolbar.node, columns);
    this.#arrange();
    this.timer = setInterval(() => this.#draw(), FRAME);
    addEventListener("themechange", this.#redraw);
  }

  refresh(description, summaries, demo) {
    this.#isDue ||= setUp(description) !== setUp(this.description);
    this.description = description;
    this.feed.connect(description.sequence);
    this.demo?.refresh(summaries, demo);
  }

  close() {
    clearInterval(this.timer);
    removeEventListener("themechange", this.#redraw);
    for (const part of [this.feed, this.demo, this.board]) part?.close();
  }

  // A dead network need not close the socket, and it would then look connected for ever.
  disconnect() {
    this.feed.close();
  }

  get #clock() {
    return new Clock(this.description, this.feed.newest?.time);
  }

  #change(part) {
    writeAddress(Object.assign(this.view, part));
    this.#arrange();
    this.#draw();
  }

  #goTo(time, { kind, name }) {
    const reach = SAMPLES_AROUND_EVENT * this.#clock.step;
    if (kind === "sensor") this.view.pins.add(`sensors.${name}`);
    this.#change({ zoom: [time - reach, time + reach], mark: time });
    this.board.node.querySelector("section:not([hidden])").scrollIntoView({ block: "nearest" });
  }

  #arrange() {
    this.health.arrange(this.view);
    this.board.arrange(this.view);
    this.#redraw();
  }

  #draw() {
    if (document.hidden) return;
    const { view, description, feed } = this;
    const clock = this.#clock;
    // It changes whenever what the service would answer does.
    const version = `${feed.newest?.sequence} ${feed.newest?.time} ${setUp(description)}`;
    const path = `v1/estimators/${view.id}/events?kind=target&kind=rewind&limit=${MOST_CHANGES}`;
    this.#changes.follow(path, version, () => read(path));
    const changes = this.#changes.answer?.events ?? [];
    const past = this.past.follow(view, clock, this.board.keys, version, changes);
    const future = this.future.follow(view, clock, description, version);
    const scene = past.range ? this.#scene(past, future, clock, changes) : null;
    this.events.follow(clock, version);
    this.demo?.catchUp();
    const notes = [feed.gap, ...future.problems, this.#changes.problem, this.demo?.notice];
    this.condition.draw(feed, description, clock, notes);
    this.toolbar.draw(view, scene, past.note);
    this.node.classList.toggle("stale", !feed.connected || Boolean(staleness(description)));
    this.board.node.hidden = !scene;
    if (this.#isDue || this.#hasNews) this.health.draw(feed.estimates, description.settings);
    if (scene && (this.#isDue || (this.#hasNews && past.isStreamed))) this.board.draw(scene);
    this.#isDue = false;
    this.#hasNews = false;
  }

  // All that a plot may draw.
  #scene(past, future, clock, changes) {
    const { settings, control } = this.description;
    const [start, end] = past.range;
    return {
      range: [start, Math.max(end, future.end)],
      now: future.end > end ? end : null,
      mark: this.view.mark,
      indices: this.view.indices,
      estimates: past.estimates,
      pointsOf: past.pointsOf,
      forecast: future.forecast,
      plan: future.plan,
      targetEvents: changes.filter(({ kind }) => kind === "target"),
      sampleSeconds: sampleSeconds(this.description),
      demo: this.demo,
      clock,
      settings,
      control,
    };
  }
}
