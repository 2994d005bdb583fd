// The estimators, with those that need attention first; or how to create the first.

import { COMPILING } from "./demo.js";
import { element, setNotice, setText } from "./dom.js";
import { Tile } from "./tile.js";

const LOADS_PER_POLL = 20;

function firstSteps(needsToken) {
  const url = new URL("v1/estimators/reactor", location.href);
  const curl = needsToken ? 'curl -H "Authorization: Bearer $ASMHE_TOKEN"' : "curl";
  const lines = [
    `${curl} -X PUT ${url} -d '{"model": "cstr"}'`,
    `${curl} ${url}/samples -d '{"values": {"T_R": 384.1, "T_cw": 371.2}}'`,
  ];
  return element(
    "div",
    { class: "card", hidden: "" },
    element("h2", {}, "No estimator yet"),
    element("p", {}, "Create one and send it a sample. It will appear here."),
    element("pre", { tabindex: 0 }, lines.join("\n")),
  );
}

function demoStart() {
  const parts = [element("h2", {}, "The demo is starting"), element("p", {}, COMPILING), element("progress")];
  return element("div", { class: "card", role: "status", hidden: "" }, ...parts);
}

export class Overview {
  #tiles = new Map();
  #list = element("div", { class: "cards overview" });
  #count = element("span", { id: "attention", class: "hint" });
  #absent = element("p", { class: "notice warn", role: "status", hidden: "" });

  // `service` is the answer of /healthz.
  constructor(service) {
    this.isDemo = service.demo;
    this.empty = service.demo ? demoStart() : firstSteps(service.token_required);
    const title = element("div", { class: "heading" }, element("h1", {}, "Estimators"), this.#count);
    this.node = element("div", {}, title, this.#absent, this.#list, this.empty);
  }

  // `wanted` is the id in the address, if that cannot be shown.
  async refresh(summaries, wanted) {
    const isStarting = this.isDemo && !summaries.length;
    setNotice(this.#absent, wanted && !isStarting ? `No estimator "${wanted}" is running.` : "");
    this.empty.hidden = summaries.length > 0;
    this.#tiles = new Map(summaries.map(({ id }) => [id, this.#tiles.get(id) ?? new Tile(id)]));
    const loadedAt = ({ id }) => this.#tiles.get(id).loadedAt;
    const running = summaries.filter(({ status }) => status !== "failed");
    const due = running.sort((a, b) => loadedAt(a) - loadedAt(b)).slice(0, LOADS_PER_POLL);
    await Promise.all(due.map((summary) => this.#tiles.get(summary.id).load(summary)));
    for (const summary of summaries) this.#tiles.get(summary.id).draw(summary);
    this.#sort();
  }

  disconnect() {
    for (const tile of this.#tiles.values()) tile.draw(null);
    setText(this.#count, "");
  }

  #sort() {
    const tiles = [...this.#tiles.values()].sort((a, b) => a.rank - b.rank);
    const troubled = tiles.filter(({ node }) => node.matches(".bad, .warn")).length;
    setText(this.#count, troubled ? `${troubled} of ${tiles.length} ${troubled === 1 ? "needs" : "need"} attention` : "");
    const nodes = tiles.map(({ node }) => node);
    const { children } = this.#list;
    const isSame = nodes.length === children.length && nodes.every((node, at) => node === children[at]);
    if (isSame) return;
    const focused = document.activeElement;
    this.#list.replaceChildren(...nodes);
    focused?.focus({ preventScroll: true }); // Moving a tile takes the focus from it.
  }
}
