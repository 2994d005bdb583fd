// Building elements. Strings become text nodes, so no name or unit is ever read as HTML.

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export function button(label, click, attributes = {}) {
  return element("button", { type: "button", click, ...attributes }, label);
}

// A part of the page that starts folded on a narrow screen, where the plots need the room.
export function foldable(title, beside, parts) {
  const summary = element("summary", {}, element("h2", {}, title), ...beside);
  const node = element("details", { "aria-label": title }, summary, ...parts);
  node.open = matchMedia("(min-width: 1100px)").matches;
  return node;
}

// Writing the same text again would drop a selection, and make a screen reader repeat it.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setNotice(node, text) {
  setText(node, text);
  node.hidden = !text;
}
