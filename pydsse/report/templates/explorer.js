// Ties the slider, the drawing, the plots and the lists together, and fetches the news if it is live.
const POLL_MS = 1000, MOST_RELATED = 40;
const slider = byId("slider"), follow = byId("follow");
const map = new FeederMap(byId("map"), choose);
let chosen = null, shown = null, plots = [], ranges = null;

const current = () => stills[slider.valueAsNumber];

function extremes(values) {
  const known = values.filter((value) => value > 0 && Number.isFinite(value));
  return [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), 0)];
}

// Colours mean the same at all times, so the scale spans all stills.
function widenRanges(added) {
  const each = (values) => added.flatMap((still) => extremes(values(still)));
  const [lowest, highest] = extremes([...(ranges?.voltage ?? []), ...each((still) => [...still.vm])]);
  const most = isRated ? 100 : extremes([ranges?.loading[1], ...each((still) => lines.map((line) => lineLoading(still, line)))])[1];
  if (lowest <= highest) ranges = { voltage: [lowest, Math.max(highest, lowest + 1e-3)], loading: [0, most || 1] };
}

function showScale(isVoltage) {
  const range = isVoltage ? ranges.voltage : ranges.loading, unit = isVoltage ? " pu" : isRated ? "%" : " MVA";
  ["lowest", "highest"].forEach((id, at) => (byId(id).textContent = (isVoltage ? range[at].toFixed(3) : +range[at].toPrecision(3)) + unit));
  const thinned = given.recording?.stride > 1 ? ` One in ${given.recording.stride} estimates is shown; the CSV files have all.` : "";
  const unrated = !isVoltage && !isRated ? " The case gives no ratings." : "";
  byId("key").textContent = `Orange is beyond a limit, and a dotted line is open. A ring marks a bus with meters.${unrated}${thinned}`;
}

function showTime() {
  const still = current(), isVoltage = byId("colour").value === "voltage";
  if (!still) return;
  byId("when").textContent = timeText(still.time) + (still.vm.every(Number.isNaN) ? ": this estimate failed" : "");
  if (ranges) {
    isVoltage ? map.colourByVoltage(still, ranges.voltage) : map.colourByLoading(still, ranges.loading);
    showScale(isVoltage);
  }
  const sentences = (plot) => [
    ...plot.estimates.map((own) => `${own.label}: ${withBar(own.value(still), chosen.kind === "meter" ? NaN : own.sigma(still), plot.unit)}`),
    ...(chosen.kind === "meter" ? [`reading: ${withBar(still.reading[chosen.at], still.reading_sigma[chosen.at], plot.unit)}`] : []),
  ];
  byId("values").textContent = shown ? shown.plots.flatMap(sentences).join("\n") : "";
  plots.forEach((plot) => plot.redraw(false));
}

function goTo(number) {
  slider.value = number;
  if (follow) follow.checked = false;
  showTime();
}

function choose(item) {
  [chosen, shown] = [item, about(item)];
  map.point(placeOf(item));
  byId("chosen").textContent = nameOf(item);
  byId("caption").textContent = shown.caption;
  const link = (other) => element("button", nameOf(other), { onclick: () => choose(other) });
  byId("related").replaceChildren(...shown.related.slice(0, MOST_RELATED).map(link));
  plots.forEach((plot) => plot.destroy());
  plots = stills.length ? shown.plots.map((plot) => makePlot(plot, byId("plots"), () => current().time, goTo)) : [];
  showTime();
}

function visit({ time, buses: [bus, far], meter }) {
  const later = stills.findIndex((still) => still.time >= time - 1e-6);
  goTo(later < 0 ? stills.length - 1 : later);
  const named = meter ? meters.name.indexOf(meter) : -1;
  const line = lines.findIndex(({ ends }) => ends.includes(bus) && ends.includes(far));
  if (named >= 0) choose({ kind: "meter", at: named });
  else if (line >= 0) choose({ kind: "line", at: line });
  else if (bus !== undefined) choose({ kind: "bus", at: bus });
  byId("detail").scrollIntoView({ block: "nearest" });
}

// Buttons are kept and relabelled, so that one that is being clicked on does not vanish.
function showFindings(findings) {
  const parent = byId("findings");
  if (!parent.children.length) parent.append(element("h3"), element("div", "", { className: "list" }));
  const [heading, list] = parent.children;
  heading.textContent = findings.length ? "Events and possible violations" : "No event, and no possible violation";
  while (list.children.length > findings.length) list.lastChild.remove();
  findings.forEach((own, at) => {
    const button = list.children[at] ?? list.appendChild(element("button"));
    Object.assign(button, { textContent: own.text, className: own.is_over ? "over" : own.kind, onclick: () => visit(own) });
  });
}

function showNotice(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

function showHealth({ problems, sources, estimates }) {
  showNotice(problems.slice(0, 3).join(" ") || (estimates ? "" : "No estimate yet. A first run compiles for a few minutes."));
  const row = (tag, cells, className = "") => {
    const own = element("tr", "", { className });
    own.append(...cells.map((cell) => element(tag, cell)));
    return own;
  };
  const rows = sources.map(({ name, connected, quiet_s, readings: { received, used, ...others }, messages }) => {
    const lost = Object.entries({ ...others, "damaged frames or messages": messages.damaged }).filter(([, count]) => count);
    const remarks = lost.map(([what, count]) => `${count.toLocaleString("en")} ${what}`).join(", ");
    return row("td", [name, connected ? "up" : "down", `${quiet_s} s`, used.toLocaleString("en"), remarks], connected ? "" : "down");
  });
  const table = element("table"), frame = element("div", "", { className: "scroll" });
  table.append(row("th", ["source", "link", "quiet for", "readings used", "not used"]), ...rows);
  const scrolled = byId("sources").lastChild?.scrollLeft ?? 0;
  frame.append(table);
  byId("sources").replaceChildren(element("h3", "Sources"), frame);
  frame.scrollLeft = scrolled;
}

function takeIn(news) {
  const before = stills.length;
  addStills(news.stills);
  widenRanges(stills.slice(before));
  const gone = stills.splice(0, Math.max(stills.length - Math.max(given.feeder.most, news.stills.time.length), 0)).length;
  const at = slider.valueAsNumber - gone;
  slider.max = Math.max(stills.length - 1, 0);
  slider.value = !follow || follow.checked ? slider.max : at;
  showFindings(news.findings);
  if (!stills.length) return;
  const weakest = () => nodes.bus[indices(nodes.bus).reduce((a, b) => (current().vm[b] > 0 && current().vm[b] < current().vm[a] ? b : a))];
  if (!plots.length) choose(chosen ?? { kind: "bus", at: weakest() });
  else plots.forEach((plot, number) => plot.setData(columnsOf(shown.plots[number])));
  showTime();
}

async function poll(after) {
  try {
    const answer = await fetch(`api/news?after=${after}`), news = await answer.json();
    takeIn(news);
    showHealth(news.health);
    after = news.count;
  } catch (error) {
    showNotice("The server does not answer, so what is shown is old. Trying again.");
  }
  setTimeout(poll, POLL_MS, after);
}

const items = [["bus", buses.name], ["line", lines], ["meter", meters.name]].flatMap(([kind, own]) => own.map((_, at) => ({ kind, at })));
const itemByName = new Map(items.map((item) => [nameOf(item).toLowerCase(), item]));
byId("find").oninput = ({ target }) => {
  const text = target.value.trim().toLowerCase();
  const item = itemByName.get(text) ?? itemByName.get(`bus ${text}`) ?? itemByName.get(`meter ${text}`);
  const near = items.filter((own) => nameOf(own).toLowerCase().includes(text)).slice(0, MOST_RELATED);
  byId("names").replaceChildren(...near.map((own) => new Option(nameOf(own))));
  if (item) choose(item);
};
byId("ramp").style.background = `linear-gradient(to right, ${RAMP.map((own) => `rgb(${own})`)})`;
byId("colour").onchange = showTime;
slider.oninput = () => goTo(slider.valueAsNumber);
byId("closer").onclick = () => map.zoom(0.5);
byId("further").onclick = () => map.zoom(2);
byId("whole").onclick = () => map.show(map.whole);
addEventListener("resize", () => {
  plots.forEach((plot) => plot.setSize({ width: byId("plots").clientWidth, height: plot.height }));
  map.show(map.box);
});
given.recording ? takeIn(given.recording) : poll(0);
