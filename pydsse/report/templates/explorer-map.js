// The drawing of the feeder. It tells `onPick` of a click on a bus or a line.
const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [225, 205, 30]];
const NO_VALUE = "#c8c8c8", DEAD = "#000", BEYOND = "#d55e00";
const WIDTH = 1000, MARGIN = 40, REACH_PX = 14, MOST_LABELS = 70;

function rampColour(share) {
  if (!Number.isFinite(share)) return NO_VALUE;
  const place = Math.min(Math.max(share, 0), 1) * (RAMP.length - 1), at = Math.min(Math.floor(place), RAMP.length - 2);
  return `rgb(${RAMP[at].map((own, part) => Math.round(own + (place - at) * (RAMP[at + 1][part] - own)))})`;
}

function distanceToSegment([x, y], [x0, y0], [x1, y1]) {
  const dx = x1 - x0, dy = y1 - y0;
  const share = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(x - x0 - share * dx, y - y0 - share * dy);
}

class FeederMap {
  constructor(svg, onPick) {
    const known = buses.place.filter(([x]) => x !== null), inner = WIDTH - 2 * MARGIN;
    const [right, top] = [0, 1].map((part) => known.reduce((most, own) => Math.max(most, own[part]), 0));
    const rows = Math.min(Math.max(90 * (given.feeder.n_rows - 1), 120), 760);
    const scale = given.feeder.is_map ? Math.min(inner / (right || 1), 760 / (top || 1)) : inner;
    const height = given.feeder.is_map ? scale : rows, left = (WIDTH - scale * right) / 2;
    this.toView = ([x, y]) => (x === null ? null : [left + scale * x, 1.5 * MARGIN + height * (top - y)]);
    this.whole = [0, 0, WIDTH, height * top + 4 * MARGIN];
    Object.assign(this, { svg, onPick, box: this.whole, size: buses.name.length > 300 ? 0.5 : 1 });
    this.places = buses.place.map(this.toView);
    this.paths = lines.map((line) => line.path.map(this.toView)).map((own) => (own.includes(null) ? [] : own));
    this.draw();
    this.show(this.whole);
    this.listen();
  }

  add(tag, attributes) {
    const own = this.svg.appendChild(document.createElementNS(this.svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) own.setAttribute(name, value);
    return own;
  }

  outline(points) {
    return points.length && points[0] ? `M${points.join("L")}h0.001` : "";
  }

  draw() {
    const dot = (bus, width, more) => this.add("path", { d: this.outline([this.places[bus]]), "stroke-width": width * this.size, ...more });
    this.mark = this.add("path", { class: "mark" });
    this.lines = this.paths.map((own) => this.add("path", { d: this.outline(own), "stroke-width": 4 * this.size, stroke: NO_VALUE, class: "line" }));
    for (const bus of metersAt.keys()) dot(bus, 14, { class: "halo" });
    this.buses = this.places.map((_, bus) => dot(bus, 11, { stroke: NO_VALUE, class: "bus" }));
    const labelled = this.places.length <= MOST_LABELS ? indices(this.places).filter((bus) => this.places[bus]) : [];
    this.labels = labelled.map((bus) => {
      const [x, y] = this.places[bus];
      return Object.assign(this.add("text", { x, y, dy: "-1em", "text-anchor": "middle" }), { textContent: buses.name[bus].split(" (")[0] });
    });
  }

  show(box) {
    this.box = box;
    this.svg.setAttribute("viewBox", box.join(" "));
    const pixel = box[2] / (this.svg.clientWidth || WIDTH);
    this.svg.style.fontSize = `${Math.min(11 * pixel, 24)}px`;
    this.svg.style.touchAction = box[2] < WIDTH ? "none" : "pan-y";
  }

  zoom(factor, [x, y] = [this.box[0] + this.box[2] / 2, this.box[1] + this.box[3] / 2]) {
    const [left, top, width, height] = this.box;
    if (width * factor >= WIDTH) this.show(this.whole);
    else if (width * factor > 1) this.show([x - (x - left) * factor, y - (y - top) * factor, width * factor, height * factor]);
  }

  pointOf(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
    return [x, y];
  }

  // A bus wins within its own dot, and a line elsewhere.
  pick(point) {
    const pixel = this.box[2] / this.svg.clientWidth;
    const nearest = (distances) => distances.reduce((best, own, at) => (own < best[0] ? [own, at] : best), [Infinity, -1]);
    const [toBus, bus] = nearest(this.places.map((own) => (own ? distanceToSegment(point, own, own) / pixel : Infinity)));
    const along = (own) => Math.min(...own.slice(1).map((end, at) => distanceToSegment(point, own[at], end)));
    const [toLine, line] = nearest(this.paths.map((own) => along(own) / pixel));
    if (toBus < Math.min(toLine + 6 * this.size, REACH_PX)) this.onPick({ kind: "bus", at: bus });
    else if (toLine < REACH_PX) this.onPick({ kind: "line", at: line });
  }

  listen() {
    let grip = null, moved = 0;
    this.svg.onpointerdown = (event) => ([grip, moved] = [this.pointOf(event), 0]);
    this.svg.onpointermove = (event) => {
      if (!grip || !event.buttons || this.box[2] >= WIDTH) return;
      const [x, y] = this.pointOf(event);
      moved += Math.hypot(event.movementX, event.movementY);
      this.show([this.box[0] + grip[0] - x, this.box[1] + grip[1] - y, ...this.box.slice(2)]);
    };
    this.svg.onclick = (event) => moved < 5 && this.pick(this.pointOf(event));
    this.svg.onwheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.3 : 1 / 1.3, this.pointOf(event));
    };
  }

  // Marks a bus or a line, and brings it into view.
  point({ kind, at }) {
    const points = kind === "line" ? this.paths[at] : [this.places[at]], [left, top, width, height] = this.box;
    this.mark.setAttribute("d", this.outline(points));
    const [x, y] = points[0] ?? [left, top];
    if (x < left || x > left + width || y < top || y > top + height) this.show([x - width / 2, y - height / 2, width, height]);
  }

  colourByVoltage(still, [lowest, highest]) {
    const isBeyond = (node) => still.vm[node] < (nodes.limits[node][0] ?? -Infinity) || still.vm[node] > (nodes.limits[node][1] ?? Infinity);
    const colours = indices(this.buses).map((bus) => {
      const vm = busVoltage(still, bus);
      return vm === 0 ? DEAD : nodesAt.get(bus)?.some(isBeyond) ? BEYOND : rampColour((vm - lowest) / (highest - lowest));
    });
    this.buses.forEach((own, bus) => own.setAttribute("stroke", colours[bus]));
    this.lines.forEach((own, at) => this.colourLine(own, still, lines[at], colours[lines[at].ends[1]]));
  }

  colourByLoading(still, [, highest]) {
    this.buses.forEach((own) => own.setAttribute("stroke", "#888"));
    this.lines.forEach((own, at) => {
      const loading = lineLoading(still, lines[at]);
      this.colourLine(own, still, lines[at], isRated && loading > 100 ? BEYOND : rampColour(loading / highest));
    });
  }

  // One that carries nothing, not even an error bar, is open.
  colourLine(own, still, line, colour) {
    const isOpen = line.rows.every((row) => still.p[row] === 0 && still.p_sigma[row] === 0);
    own.setAttribute("stroke", isOpen ? NO_VALUE : colour);
    own.setAttribute("stroke-dasharray", isOpen ? "1 8" : "");
    own.setAttribute("stroke-width", (isOpen ? 2 : 4) * this.size);
  }
}
