// The stretch of history that a view shows: the newest estimates from the stream, or a range from the store.

import { read } from "./api.js";
import { position } from "./clock.js";
import { append, pointsIn, withoutRewound } from "./points.js";
import { Query } from "./query.js";
import { SPANS, spanOf } from "./spans.js";

const KEYS_PER_REQUEST = 100;

function streamed(estimates) {
  const last = estimates.at(-1);
  return {
    range: last && [position(estimates[0].time), position(last.time)],
    estimates,
    pointsOf: (variable) => pointsIn(estimates, variable),
    note: "",
    isStreamed: true,
  };
}

async function readTrend(path, [start, end], keys) {
  const query = new URLSearchParams(keys.map((key) => ["variable", key]));
  if (Number.isFinite(start)) query.set("start", start);
  if (Number.isFinite(end)) query.set("end", end);
  return read(`${path}/trend?${query}`);
}

// The trend of these variables, with the range's last estimate for the profiles.
async function readRange(path, range, keys) {
  const trend = await readTrend(path, range, keys.slice(0, KEYS_PER_REQUEST));
  for (let from = KEYS_PER_REQUEST; from < keys.length; from += KEYS_PER_REQUEST) {
    const more = await readTrend(path, range, keys.slice(from, from + KEYS_PER_REQUEST));
    Object.assign(trend.variables, more.variables);
  }
  trend.estimates = [];
  if (trend.samples) {
    const page = await read(`${path}/history?after=${trend.sequence - 1}&limit=1`);
    for (const estimate of page.estimates) append(trend.estimates, estimate, 1);
  }
  return trend;
}

function describe({ samples, thinned, pending }) {
  const count = `${samples.toLocaleString()} ${samples === 1 ? "sample" : "samples"}`;
  const parts = [thinned ? `${count}, thinned to their highs and lows` : count];
  if (pending) parts.push(`the service has yet to index ${pending.toLocaleString()} samples, which are left out`);
  return parts.join(" · ");
}

export class Past {
  #rounds = 0;

  constructor(feed, changed) {
    this.feed = feed;
    this.stored = new Query(changed);
  }

  // Asks for what the view needs, and gives what there is of it. `version` changes with the history.
  follow(view, clock, keys, version, changes) {
    const { samples, seconds } = SPANS.get(spanOf(view));
    const { newest, estimates, id } = this.feed;
    if (!newest || (samples && !view.zoom)) return streamed(withoutRewound(estimates, changes).slice(-samples));
    const wanted = view.zoom ?? [position(newest.time) - clock.length(seconds), Infinity];
    const isPending = this.stored.answer?.pending > 0;
    const isOver = position(newest.time) > wanted[1];
    this.stored.follow(
      JSON.stringify([view.zoom ?? view.span, keys]),
      JSON.stringify([isOver || version, isPending && this.#rounds++]),
      () => readRange(`v1/estimators/${id}`, wanted, keys),
    );
    const { answer, problem, isLoading } = this.stored;
    if (!answer) return { ...streamed([]), range: view.zoom, note: problem || "Loading…" };
    return {
      range: view.zoom ?? (answer.samples ? [answer.first, answer.last] : null),
      estimates: answer.estimates,
      pointsOf: ({ key }) => answer.variables[key] ?? [],
      note: isLoading ? "Loading…" : describe(answer),
    };
  }
}
