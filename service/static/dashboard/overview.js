// The list of estimators, or how to create the first.

import { linkTo } from "./address.js";
import { setBadge } from "./badge.js";
import { element, setNotice, setText } from "./dom.js";
import { moment } from "./format.js";

function firstSteps(needsToken) {
  const url = new URL("v1/estimators/reactor", location.href);
  const curl = needsToken ? 'curl -H "Authorization: Bearer $ASMHE_TOKEN"' : "curl";
  const lines = [
    `${curl} -X PUT ${url} -d '{"model": "cstr"}'`,
    `${curl} ${url}/samples -d '{"values": {"T_R": 384.1, "T_cw": 371.2}}'`,
  ];
  return element(
    "div",
    { class: "card" },
    element("h2", {}, "No estimator yet"),
    element("p", {}, "Create one and send it a sample. It will appear here."),
    element("pre", { tabindex: 0 }, lines.join("\n")),
  );
}

function card(id) {
  const [status, facts, reason] = [element("span"), element("p", { class: "hint" }), element("p")];
  const title = element("div", { class: "title" }, element("h2", {}, id), status);
  return { node: element("a", { class: "card", href: linkTo({ id }) }, title, facts, reason), status, facts, reason };
}

export class Overview {
  #cards = new Map();
  #list = element("div", { class: "cards overview" });
  #absent = element("p", { class: "notice warn", role: "status", hidden: "" });

  constructor(needsToken) {
    this.empty = firstSteps(needsToken);
    this.node = element("div", {}, element("h1", {}, "Estimators"), this.#absent, this.#list, this.empty);
  }

  // `wanted` is the id in the address, if that cannot be shown.
  refresh(summaries, wanted) {
    setNotice(this.#absent, wanted ? `No estimator "${wanted}" is running.` : "");
    this.empty.hidden = summaries.length > 0;
    const ids = summaries.map(({ id }) => id);
    // Cards stay while the list does, and so does the keyboard's focus.
    if (ids.join() !== [...this.#cards.keys()].join()) {
      this.#cards = new Map(ids.map((id) => [id, card(id)]));
      this.#list.replaceChildren(...[...this.#cards.values()].map(({ node }) => node));
    }
    for (const { id, model, sequence, time, status, reason } of summaries) {
      const parts = this.#cards.get(id);
      setBadge(parts.status, status ?? "waiting");
      const newest = time === null ? "no sample" : `sample ${sequence} at time ${moment(time)}`;
      setText(parts.facts, [model, newest].filter(Boolean).join(" · "));
      setNotice(parts.reason, reason ?? "");
    }
  }
}
