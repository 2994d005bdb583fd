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
    span: query.get("span"),
    zoom: range(query.getAll("zoom")),
    indices: range(query.getAll("indices")), // the zoom of the profiles
  };
}

export function linkTo({ id, search, pins = [], span, zoom, indices }) {
  const query = new URLSearchParams({ estimator: id });
  if (search) query.set("search", search);
  if (span) query.set("span", span);
  for (const pin of pins) query.append("pin", pin);
  for (const end of zoom ?? []) query.append("zoom", end);
  for (const end of indices ?? []) query.append("indices", end);
  return `#${query}`;
}

export function writeAddress(view) {
  history.replaceState(null, "", linkTo(view));
}
