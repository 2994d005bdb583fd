// What a controller adds to a variable's plot: its targets as they were, its limits, and the plan.

import { position } from "./clock.js";
import { number } from "./format.js";
import { overTime, series, stepped } from "./series.js";
import { variable } from "./variables.js";

export function moveOf({ name }) {
  return variable("moves", name);
}

function targetSeries(name, { range: [start, end], control, targetEvents }) {
  const changes = targetEvents.filter((event) => event.name === name && event.time !== null).toReversed();
  const steps = changes.map(({ time, after }) => ({ x: position(time), value: after }));
  const before = steps.findLast(({ x }) => x <= start)?.value ?? changes[0]?.before ?? control.targets[name].value;
  const points = [{ x: start, value: before }, ...steps.filter(({ x }) => x > start && x <= end)];
  return stepped(series("target", "target", points), end);
}

function limitSeries({ min, max, equals, at }, { range }) {
  const levels = at === "end" ? [] : [min, max, equals].filter(Number.isFinite);
  return levels.map((level) => ({ look: "limit", label: "limit", points: range.map((x) => [x, level]) }));
}

function planSeries({ kind, name, targets, isMoved, planShape }, { plan, now }) {
  const course = plan && (plan.targets[targets[0]] ?? plan[kind]?.[name]);
  if (!course || now === null || (kind === "inputs" && !isMoved)) return [];
  // The plan may be some samples old, and what it meant for the past would hide what happened.
  const first = Math.max(0, plan.times.findLastIndex((x) => x <= now));
  const line = series("plan", "plan", plan.times.map((x, at) => ({ x, value: course[at] })).slice(first));
  return [planShape === "constant" ? stepped(line, plan.times.at(-1)) : line];
}

export function goalSeries(item, scene) {
  const moves = item.isMoved ? overTime(scene.pointsOf(moveOf(item))) : [];
  return [
    ...item.limits.flatMap((limit) => limitSeries(limit, scene)),
    ...item.targets.map((name) => targetSeries(name, scene)),
    stepped(series("move", "advised move", moves), moves.at(-1)?.x),
    ...planSeries(item, scene),
  ];
}

function describeLimit({ name, at, ...levels }) {
  const given = ["min", "max", "equals"].filter((key) => Number.isFinite(levels[key]));
  const text = given.map((key) => `${key} ${number(levels[key])}`).join(", ");
  return [name && `${name}:`, text, at === "end" && "at the plan's end"].filter(Boolean).join(" ");
}

export function describeGoals({ kind, targets, limits }, { control }) {
  const parts = targets.map((name) => `${name}: target ${number(control.targets[name].value, 8)}`);
  parts.push(...limits.map(describeLimit).filter(Boolean));
  if (kind === "targets") parts.push("Declare it as an output to see its past");
  return parts.join(" · ");
}
