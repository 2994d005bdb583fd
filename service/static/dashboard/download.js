// An estimator's whole history as one CSV file. A plain link could not carry the token.

import { request } from "./api.js";
import { element } from "./dom.js";

export async function downloadHistory(id) {
  const pages = [];
  for (let after = "0"; after; ) {
    const response = await request(`v1/estimators/${id}/history?format=csv&limit=1000&after=${after}`);
    const text = await response.text();
    pages.push(new Blob([pages.length ? text.slice(text.indexOf("\n") + 1) : text]));
    after = response.headers.get("Link")?.match(/[?&]after=(\d+)/)[1];
  }
  const href = URL.createObjectURL(new Blob(pages, { type: "text/csv" }));
  element("a", { href, download: `${id}.csv` }).click();
  URL.revokeObjectURL(href);
}
