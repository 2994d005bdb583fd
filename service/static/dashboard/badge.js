// Every condition has a symbol and a word, so that colour is never the only signal.

import { element } from "./dom.js";

export const CONDITIONS = {
  ok: { symbol: "✓", tone: "good" },
  suspect: { symbol: "▲", tone: "warn" },
  silent: { symbol: "○", tone: "warn" },
  open_loop: { symbol: "▲", tone: "warn" },
  stale: { symbol: "▲", tone: "warn" },
  warning: { symbol: "▲", tone: "warn" },
  degraded: { symbol: "▲", tone: "bad" },
  rejected: { symbol: "✕", tone: "bad" },
  failed: { symbol: "✕", tone: "bad" },
  offline: { symbol: "✕", tone: "bad" },
  off: { symbol: "⊘", tone: "quiet" },
  missing: { symbol: "○", tone: "quiet" },
  waiting: { symbol: "○", tone: "quiet" },
  changed: { symbol: "◆", tone: "quiet" },
};

function badge({ condition, label }) {
  const { symbol, tone } = CONDITIONS[condition];
  return element("span", { class: `badge ${tone}` }, `${symbol} ${label}`);
}

export function setBadges(node, findings) {
  const badges = findings.map(badge);
  if (node.textContent !== badges.map((each) => each.textContent).join("")) node.replaceChildren(...badges);
}
