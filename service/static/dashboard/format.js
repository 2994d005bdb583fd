// Numbers as people read them.

export function number(value, digits = 5) {
  if (value == null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

// The value ends at the margin's second digit, so that it keeps its width and claims no more than is known.
export function interval(value, margin) {
  if (value === null || !margin) return number(value);
  const places = Math.max(0, 1 - Math.floor(Math.log10(margin)));
  if (places > 7) return `${number(value)} ± ${number(margin, 2)}`;
  return `${value.toFixed(places)} ± ${margin.toFixed(places)}`;
}

export function duration(seconds) {
  if (seconds == null) return "–";
  const units = [[3600, "h"], [120, "min", 60], [1, "s"], [1e-3, "ms"], [0, "µs", 1e-6]];
  const [least, unit, size = least] = units.find(([least]) => seconds >= least);
  return `${number(seconds / size, 3)} ${unit}`;
}

// In whole units, of which there are at least two.
export function age(seconds) {
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}
