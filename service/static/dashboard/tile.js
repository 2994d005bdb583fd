// One estimator in the overview: what needs attention, the age of its data, and a small trend.

import { linkTo } from "./address.js";
import { read } from "./api.js";
import { CONDITIONS, setBadges } from "./badge.js";
import { Clock, position } from "./clock.js";
import { element, setNotice, setText } from "./dom.js";
import { assess, rank } from "./findings.js";
import { age, number } from "./format.js";
import { append, pointsIn } from "./points.js";
import { Sparkline } from "./sparkline.js";
import { listVariables } from "./variables.js";

const KEPT = 60; // estimates

// What the controller aims at, or else the first of the unknowns.
function leadingVariable(description) {
  const variables = listVariables(description).filter(({ kind }) => kind !== "targets");
  return variables.find(({ targets }) => targets.length) ?? variables[0];
}

export class Tile {
  loadedAt = 0;
  rank = 0;
  #summary = null;
  #description = null;
  #estimates = [];
  #problem = "";
  #status = element("div", { class: "badges" });
  #facts = element("p", { class: "hint" });
  #details = element("p", { class: "details" });
  #value = element("p", { class: "hint" });
  #sparkline = new Sparkline();

  constructor(id) {
    this.path = `v1/estimators/${id}`;
    const title = element("div", { class: "title" }, element("h2", {}, id), this.#status);
    const trend = element("div", { class: "trend" }, this.#value, this.#sparkline.node);
    this.node = element("a", { href: linkTo({ id }) }, title, this.#facts, this.#details, trend);
  }

  async load({ sequence, time }) {
    this.loadedAt = performance.now();
    try {
      this.#description = await read(this.path);
      const newest = this.#estimates.at(-1);
      // After a rewind, or a new estimator under the old id, what is held no longer counts.
      if (sequence < newest?.sequence || position(time) < position(newest?.time)) this.#estimates = [];
      const after = Math.max(this.#estimates.at(-1)?.sequence ?? 0, sequence - KEPT);
      const page = after < sequence ? (await read(`${this.path}/history?after=${after}&limit=${KEPT}`)).estimates : [];
      // The history does not hold a rewind's own estimate.
      if (page.at(-1)?.sequence === sequence && page.at(-1).time !== time) page.push(await read(`${this.path}/estimate`));
      for (const estimate of page) append(this.#estimates, estimate, KEPT);
      this.#problem = "";
    } catch (error) {
      this.#problem = error.message;
    }
  }

  // Without a summary, the service does not answer.
  draw(summary) {
    this.#summary = summary ?? this.#summary;
    const findings = this.#findings(Boolean(summary));
    this.rank = rank(findings[0]);
    this.node.className = `card tile ${CONDITIONS[findings[0].condition].tone}`;
    setBadges(this.#status, findings);
    setNotice(this.#details, findings.map(({ detail }) => detail).filter(Boolean).join("\n"));
    if (!summary || !this.#description) return;
    const { model, sequence, time, age_seconds } = summary;
    const facts = [model];
    if (time !== null) facts.push(`sample ${sequence} at ${new Clock(this.#description, time).text(position(time))}`);
    if (age_seconds !== null) facts.push(`received ${age(age_seconds)} ago`);
    setText(this.#facts, facts.filter(Boolean).join(" · "));
    const leader = leadingVariable(this.#description);
    const points = pointsIn(this.#estimates, leader).map((point) => [point.time, point.value ?? point.measured ?? null]);
    setText(this.#value, points.length ? `${leader.name} ${number(points.at(-1)[1])} ${leader.unit}` : "");
    this.#sparkline.draw(points);
  }

  #findings(isConnected) {
    const { status, reason } = this.#summary;
    if (!isConnected) return [{ condition: "offline", label: "no connection" }];
    if (status === "failed") return [{ condition: "failed", label: "failed", detail: reason }];
    if (this.#problem) return [{ condition: "offline", label: "unreadable", detail: this.#problem }];
    if (!this.#description) return [{ condition: "waiting", label: "loading" }];
    return assess({ ...this.#description, ...this.#summary }, this.#estimates, true);
  }
}
