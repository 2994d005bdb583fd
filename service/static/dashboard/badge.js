// Every condition has a symbol and a word, so that colour is never the only signal.

import { setText } from "./dom.js";

export const CONDITIONS = {
  ok: { symbol: "✓", tone: "good" },
  live: { symbol: "●", tone: "good" },
  suspect: { symbol: "▲", tone: "warn" },
  open_loop: { symbol: "▲", tone: "warn" },
  stale: { symbol: "▲", tone: "warn" },
  degraded: { symbol: "▲", tone: "bad" },
  rejected: { symbol: "✕", tone: "bad" },
  failed: { symbol: "✕", tone: "bad" },
  offline: { symbol: "✕", tone: "bad" },
  missing: { symbol: "○", tone: "quiet" },
  waiting: { symbol: "○", tone: "quiet" },
};

export function setBadge(node, condition, text = condition.replace("_", " ")) {
  const { symbol, tone } = CONDITIONS[condition];
  node.className = `badge ${tone}`;
  setText(node, `${symbol} ${text}`);
  return node;
}
