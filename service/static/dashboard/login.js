// The token prompt.

import { token } from "./api.js";
import { element, setNotice } from "./dom.js";

export function tokenInput() {
  return element("input", { type: "password", required: "", pattern: "\\s*[!-~]+\\s*", autofocus: "" });
}

export class Login {
  #problem = element("p", { class: "notice bad", role: "alert", hidden: "" });

  constructor(entered) {
    const input = tokenInput();
    const submit = (event) => {
      event.preventDefault();
      token.set(input.value.trim());
      entered();
    };
    this.node = element(
      "form",
      { class: "card login", submit },
      element("h1", {}, "Log in"),
      element("p", { class: "hint" }, "Give ASMHE_READ_TOKEN or ASMHE_TOKEN. It is kept until this tab closes."),
      element("label", {}, "Token", input),
      this.#problem,
      element("button", { class: "primary" }, "Log in"),
    );
  }

  refuse() {
    setNotice(this.#problem, "The service refused that token.");
  }
}
