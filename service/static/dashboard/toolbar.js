// Search, the stretch of time, the forecast and the download.

import { button, element, setNotice, setText } from "./dom.js";
import { downloadHistory } from "./download.js";
import { chooseRange } from "./range.js";
import { SPANS, spanOf } from "./spans.js";

const LIVE = { zoom: null, mark: null };

export class Toolbar {
  #problem = element("p", { class: "notice bad", role: "alert", hidden: "" });
  #caption = element("span", { id: "range", class: "hint" });
  #scene = null;
  #span = null;

  // `change` takes a part of the view.
  constructor(view, change) {
    const search = element("input", {
      type: "search",
      placeholder: "Search variables",
      "aria-label": "Search variables",
      value: view.search,
      input: () => change({ search: search.value }),
    });
    const span = element(
      "select",
      { "aria-label": "History shown", change: () => change({ span: span.value, ...LIVE }) },
      ...[...SPANS].map(([value, { label }]) => element("option", { value }, label)),
      element("option", { value: "", hidden: "" }, "Fixed range"),
    );
    this.spans = span;
    this.choose = button("Range…", () => chooseRange(this.#scene.clock, view.zoom ?? this.#held, (zoom) => change({ zoom })));
    this.pause = button("Pause", () => change(view.zoom ? LIVE : { zoom: this.#held }));
    this.forecast = button("Forecast", () => change({ forecast: !view.forecast, ...LIVE }));
    this.unzoom = button("Whole profiles", () => change({ indices: null }));
    // Each end moves by its own share of the range.
    const shift = (label, shares) =>
      button(label, () => change({ zoom: view.zoom.map((end, at) => end + shares[at] * (view.zoom[1] - view.zoom[0])) }));
    this.steps = [shift("← Earlier", [-0.5, -0.5]), shift("Later →", [0.5, 0.5]), shift("Zoom out", [-1, 1])];
    const download = button("Download CSV", async () => {
      download.disabled = true;
      setNotice(this.#problem, "");
      await downloadHistory(view.id).catch(({ message }) => setNotice(this.#problem, `No download: ${message}`));
      download.disabled = false;
    });
    const bar = element("div", { class: "toolbar" }, search, span, this.choose, this.pause, this.forecast, download);
    const below = element("div", { class: "stretch" }, ...this.steps, this.unzoom, this.#caption);
    this.node = element("div", {}, bar, below, this.#problem);
  }

  // What has happened of the range shown, with room for its ends.
  get #held() {
    const { range, now, clock } = this.#scene;
    return [range[0] - clock.step / 2, (now ?? range[1]) + clock.step / 2];
  }

  // There is no scene before the first sample.
  draw(view, scene, note) {
    this.#scene = scene;
    const span = view.zoom ? "" : spanOf(view);
    if (span !== this.#span) this.spans.value = span; // Writing it again would disturb an open list.
    this.#span = span;
    setText(this.pause, view.zoom ? "Back to live" : "Pause");
    this.pause.classList.toggle("primary", Boolean(view.zoom));
    this.pause.disabled = !scene;
    this.choose.disabled = !scene;
    this.forecast.setAttribute("aria-pressed", view.forecast);
    this.unzoom.hidden = !view.indices;
    for (const step of this.steps) step.hidden = !view.zoom;
    const ends = view.zoom && scene ? view.zoom.map((end) => scene.clock.text(end)).join(" to ") : "";
    setText(this.#caption, [ends, note].filter(Boolean).join(" · "));
  }
}
