// One variable's points in a list of estimates, in the form that the service gives for a stored range.

import { position } from "./clock.js";

function readings(estimate, { name, delay }) {
  const late = estimate.late.filter(({ sensor }) => sensor === name);
  const points = late.map((reading) => ({ ...reading, time: position(reading.time), late: true }));
  // A sensor with a delay reports each reading twice, and only the late one has the time that it describes.
  const own = estimate.sensors[name];
  if (!delay || own.measured === null) points.push({ ...own, time: position(estimate.time) });
  return points;
}

function values(estimate, { kind, name }) {
  const entry = estimate[kind]?.[name];
  if (entry === undefined) return []; // The first release stored neither inputs nor outputs.
  const time = position(estimate.time);
  return [typeof entry === "number" ? { time, value: entry } : { ...entry, time }];
}

// Of several at one time the last counts, but each took its own time to compute.
export function pointsIn(estimates, variable) {
  const pick = variable.kind === "sensors" ? readings : values;
  const points = estimates.flatMap((estimate) => pick(estimate, variable));
  if (variable.kind === "timing") return points;
  const byTime = new Map(points.map((point) => [point.time, point]));
  return [...byTime.values()].sort((a, b) => a.time - b.time);
}

// Of these events, the rewinds count.
export function withoutRewound(estimates, events) {
  const rewinds = events.filter(({ kind }) => kind === "rewind");
  const tookBack = (rewind, { sequence, time }) => sequence <= rewind.sequence && position(time) > position(rewind.after);
  return estimates.filter((estimate) => !rewinds.some((rewind) => tookBack(rewind, estimate)));
}

// Times step back only after a rewind, and what it took back is not shown.
export function append(estimates, estimate, capacity) {
  estimate.late ??= []; // The first release stored none.
  while (estimates.length && position(estimates.at(-1).time) > position(estimate.time)) estimates.pop();
  estimates.push(estimate);
  if (estimates.length > capacity) estimates.shift();
}
