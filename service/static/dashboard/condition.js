// The head of an estimator's page, and the details of what needs attention.

import { setBadges } from "./badge.js";
import { position } from "./clock.js";
import { element, setNotice, setText } from "./dom.js";
import { assess } from "./findings.js";

export class Condition {
  #status = element("span", { id: "status", class: "badges" });
  #facts = element("p", { id: "facts", class: "hint" });
  details = element("p", { id: "details", class: "notice warn", role: "status", tabindex: 0, hidden: "" });

  constructor(id, description) {
    const title = element("div", { class: "title" }, element("h1", {}, id), this.#status);
    this.node = element("div", {}, title, this.#facts);
    if (description) this.node.append(element("p", { class: "description hint" }, description));
  }

  // `notes` are the page's own problems.
  draw(feed, description, clock, notes) {
    const { newest, estimates, connected } = feed;
    const { model, settings } = description;
    const facts = [model, `${settings.loss.replace("_", " ")} loss`, `horizon ${settings.horizon}`];
    if (newest) facts.push(`sample ${newest.sequence} at ${clock.text(position(newest.time))}`);
    setText(this.#facts, facts.filter(Boolean).join(" · "));
    const findings = assess(description, estimates, connected);
    setBadges(this.#status, findings);
    setNotice(this.details, [...findings.map(({ detail }) => detail), ...notes].filter(Boolean).join("\n"));
  }
}
