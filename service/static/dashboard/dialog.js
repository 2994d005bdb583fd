// A form that the user must finish or cancel.

import { button, element, setNotice } from "./dom.js";

export function field(label, input) {
  return element("label", {}, label, input);
}

// It closes once `act` has succeeded. If that throws, it shows why and stays.
export function openDialog(title, action, parts, act) {
  const problem = element("p", { class: "notice bad", role: "alert", hidden: "" });
  const confirm = element("button", { class: "primary" }, action);
  const submit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (error) {
      setNotice(problem, error.message);
    }
    confirm.disabled = false;
  };
  const buttons = element("div", { class: "buttons" }, button("Cancel", () => dialog.close()), confirm);
  const form = element("form", { submit }, element("h2", {}, title), ...parts, problem, buttons);
  const dialog = element("dialog", { class: "card", "aria-label": title, close: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}
