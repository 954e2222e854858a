// The feeder and its estimates. Names are only ever set as text, never as HTML.
const given = JSON.parse(document.getElementById("given").textContent);
const { buses, nodes, branches, meters } = given.feeder;
const Z95 = 1.96;
const byId = (id) => document.getElementById(id);
const indices = (list) => list.map((_, at) => at);

function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

function grouped(keys) {
  const groups = new Map();
  keys.forEach((key, at) => (groups.get(key) ?? groups.set(key, []).get(key)).push(at));
  return groups;
}

const nodesAt = grouped(nodes.bus);
const metersAt = grouped(meters.bus);
// A line is all the conductors between two buses that have one name.
const lines = [...grouped(branches.name.map((name, at) => `${branches.ends[at]} ${name}`)).values()].map(
  (rows) => {
    const [first] = rows, ends = branches.ends[first];
    const name = `${ends.map((bus) => buses.name[bus]).join(" → ")}, branch ${branches.name[first]}`;
    return { rows, ends, name, path: branches.path[first] };
  },
);

// A still is one estimate. It has an array for each quantity, such as `vm` or `p_sigma`.
const stills = [];

function addStills({ time, values }) {
  const text = atob(values), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const numbers = new Float32Array(bytes.buffer);
  let at = 0;
  for (const own of time) {
    const still = { time: own };
    for (const [name, count] of given.feeder.parts) still[name] = numbers.subarray(at, (at += count));
    if (!(own <= stills.at(-1)?.time)) stills.push(still);
  }
}

function timeText(seconds) {
  if (given.clock === "seconds") return `${+seconds.toFixed(3)} s`;
  const text = new Date(Math.round(1000 * seconds)).toISOString().replace("T", " ").replace(/(\.000)?Z/, "");
  return given.clock === "UTC" ? `${text} UTC` : text;
}

// With as many digits as its bar deserves.
function withBar(value, sigma, unit) {
  if (!Number.isFinite(value)) return "no value";
  const bar = Z95 * sigma, digits = bar > 0 ? Math.min(Math.max(1 - Math.floor(Math.log10(bar)), 0), 6) : 4;
  return `${value.toFixed(digits)}${Number.isFinite(bar) ? ` ± ${bar.toFixed(digits)}` : ""} ${unit}`.trim();
}

// The voltage of the phase that is furthest from 1 pu.
function busVoltage(still, bus) {
  const own = (nodesAt.get(bus) ?? []).map((node) => still.vm[node]);
  return own.reduce((worst, vm) => (Math.abs(vm - 1) > Math.abs(worst - 1) ? vm : worst), own[0] ?? NaN);
}

const isRated = branches.rating.some((rating) => rating);

// Of its most loaded conductor: in % of the rating, or in MVA if the case has no ratings.
function lineLoading(still, line) {
  const each = (row) => Math.hypot(still.p[row], still.q[row]) * (isRated ? 100 / (branches.rating[row] ?? NaN) : 1);
  return Math.max(...line.rows.map(each));
}
