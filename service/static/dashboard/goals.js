// What a controller adds to a variable's plot: its targets as they were, its limits, and the plan.

import { extent } from "./chart.js";
import { position } from "./clock.js";
import { number } from "./format.js";
import { overTime, series, stepped } from "./series.js";
import { variable } from "./variables.js";

const LIMIT_REACH = 2; // in ranges of a plot's other series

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

// A limit far from the other series would flatten them. Its number is in the caption.
function limitSeries(limits, others, { range }) {
  const [low, high] = extent(others) ?? [];
  const isNear = (level) => Math.max(low - level, level - high) <= LIMIT_REACH * (high - low);
  const levels = limits.flatMap(({ min, max, equals, at }) => (at === "end" ? [] : [min, max, equals]));
  const shown = levels.filter(Number.isFinite).filter(isNear);
  return shown.map((level) => ({ look: "limit", label: "limit", points: range.map((x) => [x, level]) }));
}

function planSeries({ kind, name, targets, isMoved, planShape }, { plan, now }) {
  const course = plan && (plan.targets[targets[0]] ?? plan[kind]?.[name]);
  if (!course || now === null || (kind === "inputs" && !isMoved)) return [];
  // The plan may be some samples old, and what it meant for the past would hide what happened.
  const first = Math.max(0, plan.times.findLastIndex((x) => x <= now));
  const line = series("plan", "plan", plan.times.map((x, at) => ({ x, value: course[at] })).slice(first));
  return [planShape === "constant" ? stepped(line, plan.times.at(-1)) : line];
}

// `own` are the variable's series, beside which these go.
export function goalSeries(item, own, scene) {
  const moves = item.isMoved ? overTime(scene.pointsOf(moveOf(item))) : [];
  const goals = [
    ...item.targets.map((name) => targetSeries(name, scene)),
    stepped(series("move", "advised move", moves), moves.at(-1)?.x),
    ...planSeries(item, scene),
  ];
  return [...limitSeries(item.limits, [...own, ...goals], scene), ...goals];
}

function describeLimit({ name, at, ...levels }) {
  const given = ["min", "max", "equals"].filter((key) => Number.isFinite(levels[key]));
  const text = given.map((key) => `${key} ${number(levels[key])}`).join(", ");
  return [name && `${name}:`, text, at === "end" && "at the plan's end"].filter(Boolean).join(" ");
}

export function describeGoals({ kind, name: own, targets, limits }, { control }) {
  const parts = targets.map((name) => `${name === own ? "" : `${name}: `}target ${number(control.targets[name].value, 8)}`);
  parts.push(...limits.map(describeLimit).filter(Boolean));
  if (kind === "targets") parts.push("Declare it as an output to see its past");
  return parts.join(" · ");
}
