// How much of the newest history a page follows. The stream serves counts of samples, and the store the rest.

const HOUR = 3600;

export const SPANS = new Map([
  ["30", { label: "Last 30 samples", samples: 30 }],
  ["100", { label: "Last 100 samples", samples: 100 }],
  ["300", { label: "Last 300 samples", samples: 300 }],
  ["1h", { label: "Last hour", seconds: HOUR }],
  ["8h", { label: "Last 8 hours", seconds: 8 * HOUR }],
  ["24h", { label: "Last 24 hours", seconds: 24 * HOUR }],
  ["7d", { label: "Last 7 days", seconds: 7 * 24 * HOUR }],
  ["Infinity", { label: "All history", seconds: Infinity }],
]);
export const MOST_STREAMED = 300;

export function spanOf(view) {
  return SPANS.has(view.span) ? view.span : "300";
}
