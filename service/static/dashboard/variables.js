// A model's variables: finding them, grouping them into profiles, and what a controller wants of them.

const KINDS = ["parameters", "states", "outputs", "algebraics", "inputs", "sensors"];
const SMALLEST_FAMILY = 5;

// A sensor may carry a state's name, so the key holds the kind too.
export function variable(kind, name, facts = {}) {
  return { ...facts, key: `${kind}.${name}`, kind, name, targets: [], limits: [] };
}

// A target that is an expression has no history, and stands as a variable of the kind "targets".
export function listVariables(description) {
  const { control } = description;
  const variables = KINDS.flatMap((kind) =>
    Object.entries(description[kind]).map(([name, facts]) => variable(kind, name, facts)),
  );
  const named = (wanted) => variables.find(({ name }) => name === wanted.trim());
  for (const [name, { expression = name }] of Object.entries(control?.targets ?? {})) {
    if (!named(expression)) variables.push(variable("targets", name, { description: expression }));
    const aimed = named(expression) ?? variables.at(-1);
    aimed.targets.push(name);
  }
  for (const [name, limit] of Object.entries(control?.limits ?? {})) {
    named(limit.expression ?? name)?.limits.push({ ...limit, name });
  }
  for (const [name, bounds] of Object.entries(control?.inputs ?? {})) {
    const input = variables.find(({ key }) => key === `inputs.${name}`);
    input.isMoved = true;
    input.planShape = bounds.shape ?? "constant";
    input.limits.push({ min: bounds.min ?? input.min, max: bounds.max ?? input.max });
  }
  return variables;
}

function listFields(variables, fields) {
  const byName = new Map(variables.filter(({ kind }) => kind !== "sensors").map((each) => [each.name, each]));
  return Object.entries(fields).map(([name, { over, positions, nodes }]) => {
    const { kind, unit, description } = byName.get(nodes[0]);
    // A boundary condition makes an end node an algebraic, so each member has its own kind.
    const members = nodes.map((node, at) => ({ ...byName.get(node), place: positions[at] }));
    return { key: `profile.${kind}.${name}`, kind, name, unit, description, over, members };
  });
}

// x_0 … x_41 make the family x.
function listFamilies(variables) {
  const families = new Map();
  for (const member of variables) {
    const { kind, name, unit } = member;
    const [, stem, index] = name.match(/^(.*?\D)_?(\d+)$/) ?? [];
    if (!stem || kind === "inputs" || kind === "targets") continue;
    const key = `profile.${kind}.${stem}`;
    if (!families.has(key)) families.set(key, { key, kind, name: stem, unit, members: [] });
    families.get(key).members.push({ ...member, place: Number(index) });
  }
  for (const { members } of families.values()) members.sort((a, b) => a.place - b.place);
  return [...families.values()].filter(({ members }) => members.length >= SMALLEST_FAMILY);
}

export function listProfiles(variables, description) {
  const fields = listFields(variables, description.fields ?? {});
  const nodes = new Set(fields.flatMap(({ members }) => members.map(({ key }) => key)));
  const families = listFamilies(variables.filter(({ key }) => !nodes.has(key)));
  const isAlgebraic = ({ kind }) => kind === "algebraics";
  return [...fields, ...families.sort((a, b) => isAlgebraic(a) - isAlgebraic(b))];
}

export function matches({ name, targets = [] }, search) {
  const words = search.toLowerCase().split(/[\s,]+/).filter(Boolean);
  const names = [name, ...targets].join(" ").toLowerCase();
  return !words.length || words.some((word) => names.includes(word));
}
