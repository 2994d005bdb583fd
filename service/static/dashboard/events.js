// The list of events. Pressing one shows its time.

import { read } from "./api.js";
import { CONDITIONS } from "./badge.js";
import { position } from "./clock.js";
import { button, element, foldable, setNotice } from "./dom.js";
import { Query } from "./query.js";

const FIRST_LIMIT = 50;
const MOST = 10_000;
const KINDS = { "": "All", sensor: "Sensors", status: "Status", setting: "Settings", target: "Targets", rewind: "Rewinds" };

function describeSwitch({ before, after }) {
  const off = after.filter((name) => !before.includes(name)).map((name) => `${name} switched off`);
  const on = before.filter((name) => !after.includes(name)).map((name) => `${name} switched on`);
  return [...off, ...on].join(", ");
}

function describe(event, clock) {
  const { kind, name, before, after } = event;
  if (kind === "sensor") return after === "rejected" ? [after, `${name} rejected`] : ["ok", `${name} back`];
  if (kind === "status") return [after, `${name === "control" ? "Controller" : "Status"} ${after.replace("_", " ")}`];
  if (kind === "rewind") return ["changed", `Rewound from ${clock.text(position(before))}`];
  if (name === "sensors_off") return ["changed", describeSwitch(event)];
  const what = kind === "target" ? "Target" : "Setting";
  return ["changed", `${what} ${name}: ${JSON.stringify(before)} → ${JSON.stringify(after)}`];
}

export class EventList {
  #limit = FIRST_LIMIT;
  #shown = "";
  #list = element("ol", { class: "events" });
  #note = element("p", { class: "hint" });
  #more = button("Show older", () => (this.#limit = Math.min(MOST, 4 * this.#limit)), { hidden: "" });
  #kind = element(
    "select",
    { "aria-label": "Kind of event" },
    ...Object.entries(KINDS).map(([value, label]) => element("option", { value }, label)),
  );

  constructor(id, goTo) {
    this.id = id;
    this.goTo = goTo;
    this.query = new Query();
    this.node = foldable("Events", [], [this.#kind, this.#list, this.#note, this.#more]);
  }

  follow(clock, version) {
    if (!this.node.open) return;
    const kind = this.#kind.value;
    const path = `v1/estimators/${this.id}/events?limit=${this.#limit}${kind && `&kind=${kind}`}`;
    const { answer, problem } = this.query;
    this.query.follow(path, answer?.pending ? performance.now() : version, () => read(path));
    const events = answer?.events ?? [];
    const pending = answer?.pending && `The service has yet to index ${answer.pending.toLocaleString()} samples.`;
    setNotice(this.#note, problem || pending || (events.length ? "" : "None so far."));
    this.#more.hidden = events.length < this.#limit || this.#limit === MOST;
    const shown = JSON.stringify(events);
    if (shown !== this.#shown) this.#list.replaceChildren(...events.map((event) => this.#row(event, clock)));
    this.#shown = shown;
  }

  #row(event, clock) {
    const [condition, text] = describe(event, clock);
    const { symbol, tone } = CONDITIONS[condition];
    const time = position(event.time);
    const row = button(element("span", { class: `symbol ${tone}` }, symbol), () => this.goTo(time, event));
    row.append(element("span", {}, text), element("span", { class: "when" }, time === null ? "" : clock.text(time)));
    if (event.reason) row.append(element("span", { class: "reason hint" }, event.reason));
    row.disabled = time === null; // It came before the first sample.
    return element("li", {}, row);
  }
}
