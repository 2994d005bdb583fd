// What an operator may change. Each change is confirmed first, and needs the write token.

import { read, request } from "./api.js";
import { field, openDialog } from "./dialog.js";
import { element } from "./dom.js";
import { tokenInput } from "./login.js";

// A tab with the read token is asked for the other, and does not keep it: such a screen is often left unattended.
function confirmChange(title, action, parts, write) {
  const input = tokenInput();
  const prompt = field("Write token", input);
  input.disabled = true;
  prompt.hidden = true;
  openDialog(title, action, [...parts, prompt], async () => {
    try {
      await write(input.value.trim() || undefined);
    } catch (error) {
      if (error.code === "read_only") {
        input.disabled = false;
        prompt.hidden = false;
        input.focus();
      }
      throw error;
    }
  });
}

export function switchSensor(id, name, isOff) {
  const action = isOff ? "Switch on" : "Switch off";
  const effect = isOff
    ? "The estimator will use its readings again, from the next sample."
    : "Its readings will be stored and shown as rejected, but not used, until it is switched on again.";
  confirmChange(`${action} ${name}?`, action, [element("p", {}, effect)], async (bearer) => {
    // The list is replaced whole, and someone else may have changed it since the last poll.
    const { settings } = await read(`v1/estimators/${id}`);
    const others = settings.sensors_off.filter((other) => other !== name);
    const content = { sensors_off: isOff ? others : [...others, name] };
    await request(`v1/estimators/${id}/settings`, { method: "PATCH", content, bearer });
  });
}

export function changeTarget(id, name, value, unit = "") {
  const input = element("input", { type: "number", step: "any", required: "", value });
  const effect = element("p", {}, `It is ${value} ${unit}`.trim(), ". The controller follows from its next interval.");
  confirmChange(`Change the target ${name}`, "Set target", [effect, field("New value", input)], (bearer) => {
    const content = { targets: { [name]: input.valueAsNumber } };
    return request(`v1/estimators/${id}/control`, { method: "PATCH", content, bearer });
  });
  input.select();
}
