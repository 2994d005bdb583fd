// What needs an operator's attention. The overview and an estimator's page judge alike.

import { CONDITIONS } from "./badge.js";
import { lacksZone, position, sampleSeconds } from "./clock.js";
import { age } from "./format.js";

const SAMPLES_UNTIL_STALE = 3;
const LEAST_SECONDS_UNTIL_STALE = 3;
const CLOCK_SLACK = 300; // seconds by which a plant's clock may differ from this one
const ZONE_SLACK = 14 * 3600; // seconds, for a time with no zone, which may well be the plant's local time
const MOST_NAMES = 6;
const TONES = ["bad", "warn", "quiet", "good"];

function readingIn(estimate, name) {
  const own = estimate.sensors[name];
  return estimate.late.findLast(({ sensor }) => sensor === name) ?? (own.health === "missing" ? null : own);
}

// A sensor is missing from a sample that another brought, so it keeps the health of its last reading.
// It is `silent` after three times its longest pause: a laboratory's result may well be rare.
export function healthOf(name, estimates, { sensors_off }) {
  if (sensors_off.includes(name)) return "off";
  const heard = estimates.flatMap((estimate, at) => (readingIn(estimate, name) ? [at] : []));
  if (!heard.length) return "missing";
  const longest = Math.max(...heard.slice(1).map((at, before) => at - heard[before]));
  const silence = estimates.length - 1 - heard.at(-1);
  if (heard.length > 2 && silence >= SAMPLES_UNTIL_STALE * longest) return "silent";
  return readingIn(estimates[heard.at(-1)], name).health;
}

function finding(condition, label, detail = "") {
  return { condition, label, detail };
}

function ofSensors(description, estimates) {
  const names = Object.keys(description.sensors);
  const healths = names.map((name) => healthOf(name, estimates, description.settings));
  const words = { rejected: "Rejected", suspect: "Suspect", silent: "Gone silent", off: "Switched off" };
  return Object.entries(words).flatMap(([health, word]) => {
    const found = names.filter((_, at) => healths[at] === health);
    const others = found.length > MOST_NAMES ? ` and ${found.length - MOST_NAMES} more` : "";
    const label = `${found.length} ${found.length === 1 ? "sensor" : "sensors"} ${health}`;
    return found.length ? [finding(health, label, `${word}: ${found.slice(0, MOST_NAMES).join(", ")}${others}`)] : [];
  });
}

function ofEstimate({ status, reason, warnings, control }) {
  const findings = status === "ok" ? [] : [finding(status, status.replace("_", " "), reason)];
  if (control?.status === "degraded") findings.push(finding("degraded", "controller degraded", control.reason));
  const all = [...warnings, ...(control?.warnings ?? [])];
  const label = `${all.length} ${all.length === 1 ? "warning" : "warnings"}`;
  return all.length ? [...findings, finding("warning", label, all.join("\n"))] : findings;
}

// Data are old if none came lately, and also if those that came describe a time long past.
export function staleness(description) {
  const { age_seconds: silence, time } = description;
  const patience = Math.max(LEAST_SECONDS_UNTIL_STALE, SAMPLES_UNTIL_STALE * sampleSeconds(description));
  const lag = typeof time === "string" ? Date.now() / 1000 - position(time) : 0;
  if (time === null) return null;
  const slack = patience + CLOCK_SLACK + (lacksZone(time) ? ZONE_SLACK : 0);
  if (lag > slack) return finding("stale", `stale: data ${age(lag)} old`);
  if (lag < -slack) return finding("stale", `data ${age(-lag)} ahead of the clock`);
  if (silence === null) return finding("stale", "stale: age unknown");
  return silence >= patience ? finding("stale", `stale: nothing new for ${age(silence)}`) : null;
}

export function rank({ condition }) {
  return TONES.indexOf(CONDITIONS[condition].tone);
}

// The gravest first. It says "ok" only if there is nothing else to say.
export function assess(description, estimates, isConnected) {
  const newest = estimates.at(-1);
  const findings = [
    isConnected ? staleness(description) : finding("offline", "no connection"),
    ...(newest ? [...ofEstimate(newest), ...ofSensors(description, estimates)] : []),
    newest ? null : finding("waiting", description.sequence ? "loading" : "no sample yet"),
  ].filter(Boolean);
  return findings.length ? findings.sort((a, b) => rank(a) - rank(b)) : [finding("ok", "ok")];
}
