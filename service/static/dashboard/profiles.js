// The plots along a field, or along a family such as a column's trays, at one time.

import { extent } from "./chart.js";
import { position } from "./clock.js";
import { number } from "./format.js";
import { band, readingSeries, readout, series } from "./series.js";

const FAR = 2; // in ranges of the inner members
const LEAST_SHARE = 0.2; // of their size, so that an even profile does not disown its ends

function level(point) {
  return point.value ?? point.predicted;
}

// A family's ends may be other vessels: a reboiler holds many times as much as a tray.
function outlyingEnds(points) {
  if (points.length < 5) return [];
  const [low, high] = extent([series("estimate", "", points.slice(1, -1), level)]) ?? [];
  const reach = Math.max(FAR * (high - low), LEAST_SHARE * Math.max(-low, high));
  return [points[0], points.at(-1)].filter((end) => reach && (level(end) > high + reach || level(end) < low - reach));
}

function seriesOf({ kind }, points, estimate, demo) {
  if (kind === "sensors") return readingSeries(points);
  return [band(points), series("estimate", "estimate", points), ...(demo?.seriesAlong(points, estimate) ?? [])];
}

export function profilePlot(profile) {
  const { name, kind, over, members } = profile;
  const picture = ({ estimates, indices, clock, demo }) => {
    // The truth and the rival come a moment after each estimate, and would flicker.
    const estimate = estimates.findLast((each) => demo?.covers(each)) ?? estimates.at(-1);
    const zoomed = members.filter(({ place }) => indices && place >= indices[0] && place <= indices[1]);
    const chosen = zoomed.length > 1 ? zoomed : members; // A zoom may belong to another domain.
    const pointOf = (member) => ({ ...estimate[member.kind]?.[member.name], x: member.place, member });
    const points = estimate ? chosen.map(pointOf) : [];
    const outliers = over || chosen === zoomed ? [] : outlyingEnds(points);
    const inner = points.filter((point) => !outliers.includes(point));
    const aside = outliers.map((point) => `${point.member.name} = ${number(point.measured ?? level(point))}`);
    return {
      range: [chosen[0].place, chosen.at(-1).place],
      series: seriesOf(profile, inner, estimate, demo),
      stops: points,
      readout: (point) => `${point.member.name}: ${readout(point)}`,
      when: ({ x }) => `${over ? `${over} = ${number(x)}, ` : ""}${clock.text(position(estimate.time))}`,
      note: aside.length ? `Off the scale: ${aside.join(", ")}` : "",
    };
  };
  const family = `${members[0].name} … ${members.at(-1).name}${kind === "sensors" ? " readings" : ""}`;
  return {
    title: over ? `${name} over ${over}` : family,
    unit: profile.unit,
    description: profile.description,
    axis: `along ${over ?? ""}`,
    tick: (place) => (over || Number.isInteger(place) ? number(place) : ""),
    sources: [],
    picture,
  };
}
