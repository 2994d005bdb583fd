// Choosing a range of times by its ends.

import { position } from "./clock.js";
import { field, openDialog } from "./dialog.js";
import { element } from "./dom.js";

function numberEnd(time, label, { unit }) {
  const input = element("input", { type: "number", step: "any", required: "", value: Number(time.toPrecision(10)) });
  return { node: field(`${label} (${unit})`, input), time: () => input.valueAsNumber };
}

function timestampEnd(time, label, { timeZone }) {
  const date = new Date(1000 * time);
  const offset = timeZone ? 0 : 60_000 * date.getTimezoneOffset();
  const value = new Date(date - offset).toISOString().slice(0, 19);
  const input = element("input", { type: "datetime-local", step: 1, required: "", value });
  return { node: field(label, input), time: () => (timeZone ? position(input.value) : Date.parse(input.value) / 1000) };
}

export function chooseRange(clock, [start, end], chosen) {
  const from = clock.hasTimestamps ? timestampEnd(Math.floor(start), "From", clock) : numberEnd(start, "From", clock);
  const to = clock.hasTimestamps ? timestampEnd(Math.ceil(end), "To", clock) : numberEnd(end, "To", clock);
  openDialog("Choose a range", "Show", [from.node, to.node], () => {
    if (from.time() >= to.time()) throw new Error("From is not before To. Give an earlier start or a later end.");
    chosen([from.time(), to.time()]);
  });
}
