// What a view shows lives in the address, so that every view has a link.

function range(texts) {
  const ends = texts.map(Number);
  return ends.length === 2 && ends.every(Number.isFinite) && ends[0] < ends[1] ? ends : null;
}

export function readAddress() {
  const query = new URLSearchParams(location.hash.slice(1));
  return {
    id: query.get("estimator"),
    search: query.get("search") ?? "",
    pins: new Set(query.getAll("pin")),
    overlay: new Set(query.getAll("overlay")),
    scales: query.get("scales"), // of the overlay: "own" or "shared"
    span: query.get("span"),
    forecast: query.has("forecast"),
    zoom: range(query.getAll("zoom")), // a fixed range of times, in place of the span
    mark: query.has("mark") ? Number(query.get("mark")) : null, // the time of an event
    indices: range(query.getAll("indices")), // the zoom of the profiles
  };
}

export function linkTo({ id, search, pins = [], overlay = [], scales, span, forecast, zoom, mark, indices }) {
  const query = new URLSearchParams({ estimator: id });
  if (search) query.set("search", search);
  if (span) query.set("span", span);
  if (scales) query.set("scales", scales);
  if (forecast) query.set("forecast", "on");
  if (Number.isFinite(mark)) query.set("mark", mark);
  for (const key of pins) query.append("pin", key);
  for (const key of overlay) query.append("overlay", key);
  for (const end of zoom ?? []) query.append("zoom", end);
  for (const end of indices ?? []) query.append("indices", end);
  return `#${query}`;
}

export function writeAddress(view) {
  history.replaceState(null, "", linkTo(view));
}
