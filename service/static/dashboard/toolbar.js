// Search, span, pause, zoom and download.

import { button, element, setNotice, setText } from "./dom.js";
import { downloadHistory } from "./download.js";

const SPANS = { 30: "Last 30", 100: "Last 100", 300: "Last 300", Infinity: "All loaded" };
const USUAL_SPAN = "300";

export function spanOf(view) {
  return Number(Object.hasOwn(SPANS, view.span) ? view.span : USUAL_SPAN);
}

export class Toolbar {
  #problem = element("p", { class: "notice bad", role: "alert", hidden: "" });

  // `actions` has change(part of the view) and togglePause().
  constructor(view, { change, togglePause }) {
    const search = element("input", {
      type: "search",
      placeholder: "Search variables",
      "aria-label": "Search variables",
      value: view.search,
      input: () => change({ search: search.value }),
    });
    const span = element(
      "select",
      { "aria-label": "Samples shown", change: () => change({ span: span.value, zoom: null }) },
      ...Object.entries(SPANS).map(([value, label]) => element("option", { value }, label)),
    );
    span.value = spanOf(view);
    this.pause = button("Pause", togglePause);
    this.unzoom = button("Reset zoom", () => change({ zoom: null, indices: null }));
    const download = button("Download CSV", async () => {
      download.disabled = true;
      setNotice(this.#problem, "");
      await downloadHistory(view.id).catch(({ message }) => setNotice(this.#problem, `No download: ${message}`));
      download.disabled = false;
    });
    this.node = element("div", { class: "toolbar" }, search, span, this.pause, this.unzoom, download, this.#problem);
  }

  draw(view, isPaused) {
    setText(this.pause, isPaused ? "Paused: resume" : "Pause");
    this.pause.classList.toggle("primary", isPaused);
    this.unzoom.hidden = !view.zoom && !view.indices;
  }
}
