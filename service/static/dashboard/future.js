// What lies ahead of the newest estimate: the forecast, and the controller's plan.

import { read } from "./api.js";
import { position } from "./clock.js";
import { Query } from "./query.js";

const FORECAST_STEPS = 20;

export class Future {
  constructor(feed, changed) {
    this.feed = feed;
    this.forecast = new Query(changed);
    this.plan = new Query(changed);
  }

  // A fixed range shows only what has happened.
  follow(view, clock, { settings, control }, version) {
    const { newest, id } = this.feed;
    const future = { forecast: [], plan: null, end: -Infinity, problems: [] };
    if (!newest || view.zoom) return future;
    if (view.forecast) {
      const steps = Math.min(FORECAST_STEPS, Math.floor(settings.max_gap));
      this.forecast.follow("forecast", version, () => read(`v1/estimators/${id}/forecast?steps=${steps}`));
      const ahead = (this.forecast.answer ?? []).filter(({ time }) => position(time) > position(newest.time));
      future.forecast = ahead.length ? [newest, ...ahead] : [];
      future.end = position(newest.time) + steps * clock.step; // The answer lags, and the axis must not jump with it.
      if (this.forecast.problem) future.problems.push(`No forecast: ${this.forecast.problem}`);
    }
    // While the inputs hold there is no plan to follow, and the controller's status says why.
    if (control && newest.control.step !== "hold") {
      this.plan.follow("plan", version, () => read(`v1/estimators/${id}/plan`));
      const { answer, problem } = this.plan;
      future.plan = answer && { ...answer, times: answer.times.map((t) => clock.fromModelTime(t)) };
      future.end = Math.max(future.end, future.plan?.times.at(-1) ?? -Infinity);
      if (problem) future.problems.push(`No plan: ${problem}`);
    }
    return future;
  }
}
