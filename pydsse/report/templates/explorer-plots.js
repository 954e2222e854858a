// What is shown of a bus, a line or a meter: plots of estimates with their bands, and of readings.
const COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#e69f00"];

const estimateOf = (label, part, at, sigma = `${part}_sigma`) => ({ label, value: (s) => s[part][at], sigma: (s) => s[sigma][at] });
const metersWhere = (test) => indices(meters.name).filter(test);
const asMeters = (own) => own.map((at) => ({ kind: "meter", at }));

function aboutBus(bus) {
  const own = nodesAt.get(bus) ?? [];
  const estimates = own.map((node) => estimateOf(`V ${nodes.phase[node]}`.trim(), "vm", node));
  const ofLines = indices(lines).filter((at) => lines[at].ends.includes(bus)).map((at) => ({ kind: "line", at }));
  return {
    plots: [{ unit: "pu", estimates, readers: metersWhere((at) => own.includes(meters.node[at])) }],
    related: [...ofLines, ...asMeters(metersAt.get(bus) ?? [])],
    caption: "The estimate with its 95% band. Dots are readings.",
  };
}

function aboutLine(at) {
  const { rows, ends } = lines[at];
  const plot = (part, unit) => ({
    unit,
    estimates: rows.map((row) => estimateOf(`${part.toUpperCase()} ${branches.phase[row]}`.trim(), part, row)),
    readers: metersWhere((own) => rows.includes(meters.branch[own]) && meters.kind[own] === `${part}_flow`),
  });
  return {
    plots: [plot("p", "MW"), plot("q", "MVAr")],
    related: [...ends.map((bus) => ({ kind: "bus", at: bus })), ...asMeters(metersWhere((own) => rows.includes(meters.on[own])))],
    caption: "The flow at the from end, with its 95% band. Dots are readings.",
  };
}

function aboutMeter(at) {
  return {
    plots: [{ unit: meters.unit[at], estimates: [estimateOf("estimate", "fitted", at, "reading_sigma")], readers: [at] }],
    related: [placeOf({ kind: "meter", at })],
    caption: "Dots are its readings. The line is the estimate of what it measures, and the band the meter's own 95% accuracy.",
  };
}

function placeOf({ kind, at }) {
  if (kind !== "meter") return { kind, at };
  const line = lines.findIndex((own) => own.rows.includes(meters.on[at]));
  return line < 0 ? { kind: "bus", at: meters.bus[at] } : { kind: "line", at: line };
}

const about = ({ kind, at }) => ({ bus: aboutBus, line: aboutLine, meter: aboutMeter })[kind](at);
const nameOf = ({ kind, at }) => (kind === "bus" ? `Bus ${buses.name[at]}` : kind === "line" ? lines[at].name : `Meter ${meters.name[at]}`);
const orGap = (value) => (Number.isFinite(value) ? value : null);

// A reading that is only held from the still before gets no new dot.
function columnsOf({ estimates, readers }) {
  const band = (own, side) => stills.map((still) => orGap(own.value(still) + side * Z95 * own.sigma(still)));
  const dots = (meter) => stills.map((still, at) => (stills[at - 1]?.reading[meter] === still.reading[meter] ? null : orGap(still.reading[meter])));
  const middle = (own) => stills.map((still) => orGap(own.value(still)));
  return [stills.map((still) => still.time), ...estimates.flatMap((own) => [middle(own), band(own, 1), band(own, -1)]), ...readers.map(dots)];
}

// It spans all estimates and readings. The few widest bands, as at the start, may reach beyond it.
function rangeOf(columns, nEstimates) {
  const inRange = columns.flatMap((column, at) => {
    const sorted = column.filter((value) => value !== null).sort((a, b) => a - b);
    const spare = at < 3 * nEstimates && at % 3 ? Math.floor(sorted.length / 20) : 0;
    return sorted.length ? [sorted[spare], sorted.at(-1 - spare)] : [];
  });
  return inRange.length ? uPlot.rangeNum(Math.min(...inRange), Math.max(...inRange), 0.1, true) : [0, 1];
}

// `now` gives the time to mark, and `onTime` is told the number of a still that is clicked on.
function makePlot(plot, parent, now, onTime) {
  const colour = (at) => COLOURS[at % COLOURS.length], edge = { width: 0, points: { show: false }, class: "edge" };
  const value = (_, number) => (number === null ? "" : +number.toPrecision(6));
  const series = [
    { label: "time", value: (_, seconds) => (seconds === null ? "" : timeText(seconds)) },
    ...plot.estimates.flatMap((own, at) => [{ label: own.label, stroke: colour(at), width: 2, value, points: { show: stills.length < 2 } }, { ...edge, stroke: colour(at) }, { ...edge, stroke: colour(at) }]),
    ...plot.readers.map((meter) => ({ label: meters.name[meter], stroke: "#333", paths: () => null, points: { show: true, size: 4, fill: "#333" }, value })),
  ];
  const markNow = ({ ctx, bbox, valToPos }) => {
    ctx.fillStyle = "#e69f00";
    ctx.fillRect(valToPos(now(), "x", true) - 1, bbox.top, 2, bbox.height);
  };
  const options = {
    width: parent.clientWidth,
    height: 200,
    series,
    bands: plot.estimates.map((_, at) => ({ series: [3 * at + 2, 3 * at + 3], fill: `${colour(at)}33` })),
    scales: { x: { time: given.clock !== "seconds" }, y: { range: (own) => rangeOf(own.data.slice(1), plot.estimates.length) } },
    axes: [{ size: 44, values: given.clock === "seconds" ? undefined : (_, ticks) => tickTexts(ticks), space: 75 }, { label: plot.unit, labelSize: 16, size: 62, values: (_, ticks) => ticks.map((tick) => +tick.toPrecision(7)) }],
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    hooks: { draw: [markNow] },
  };
  const made = new uPlot(options, columnsOf(plot), parent);
  made.root.querySelectorAll(".u-series.edge").forEach((row) => (row.style.display = "none"));
  made.over.onclick = () => made.cursor.idx !== null && onTime(made.cursor.idx);
  return made;
}

// The date stands under the first tick of each day.
function tickTexts(ticks) {
  const texts = ticks.map((tick) => new Date(Math.round(1000 * tick)).toISOString());
  const step = ticks[1] - ticks[0], end = step >= 60 ? 16 : step >= 1 ? 19 : 23;
  return texts.map((text, at) => text.slice(11, end) + (texts[at - 1]?.slice(0, 10) === text.slice(0, 10) ? "" : `\n${text.slice(0, 10)}`));
}
