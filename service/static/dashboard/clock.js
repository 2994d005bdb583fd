// An estimator's times. On the page each is a number: Unix seconds for a timestamp, and otherwise the model's time.

import { number } from "./format.js";

const SECONDS = { s: 1, min: 60, h: 3600, d: 86400 };
// Date.parse takes fewer forms than the service does, and would read one with no zone as local time, not as UTC.
const TIMESTAMP = /^(\d{4})-?(\d\d)-?(\d\d)(?:.(\d\d):?(\d\d)?:?(\d\d(?:[.,]\d+)?)?)?\s*(Z|([+-])(\d\d):?(\d\d)?)?/;

export function position(time) {
  if (typeof time !== "string") return time;
  const [, year, month, day, hour = 0, minute = 0, second = "0", , sign, zoneHours = 0, zoneMinutes = 0] =
    time.match(TIMESTAMP) ?? [];
  const offset = (sign === "-" ? -60 : 60) * (60 * zoneHours + Number(zoneMinutes));
  return Date.UTC(year, month - 1, day, hour, minute) / 1000 + Number(second.replace(",", ".")) - offset;
}

export function lacksZone(time) {
  return typeof time === "string" && !time.match(TIMESTAMP)?.[7];
}

export function sampleSeconds({ settings, time_unit }) {
  return settings.sample_time * SECONDS[time_unit];
}

export class Clock {
  // Only the first sample settles the form of the times, so it may come from a newer source than the description.
  constructor(description, newestTime = description.time) {
    this.hasTimestamps = typeof newestTime === "string";
    // Those with a zone are shown in the browser's. The others are shown as they were written.
    this.timeZone = lacksZone(newestTime) ? "UTC" : undefined;
    this.unit = description.time_unit;
    this.origin = position(description.time_origin) ?? 0;
    this.step = this.length(sampleSeconds(description));
  }

  length(seconds) {
    return this.hasTimestamps ? seconds : seconds / SECONDS[this.unit];
  }

  fromModelTime(t) {
    return this.hasTimestamps ? this.origin + t * SECONDS[this.unit] : t;
  }

  text(time) {
    if (!this.hasTimestamps) return `${number(time, 10)} ${this.unit}`;
    return new Date(1000 * time).toLocaleString(undefined, { timeZone: this.timeZone });
  }
}
