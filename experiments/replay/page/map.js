// The map. Every pane's has the player's view, so that they move together.

const MAP_MARGIN = { side: 26, top: 52, bottom: 30 }, REACH_PX = 12, LEAST_LABELLED_PX = 5.5;

/** The symbols on a map: {kind, bus, radius, shift}, and an `agent` or a `device` or both. */
function markersOf({ agents, devices, stations, buses }, zoom) {
  const markers = agents.kinds.map((kind, agent) => ({ kind, agent, bus: stations.bus[agent] }));
  devices.forEach(({ kind, bus, agent }, device) => {
    if (agent === null) markers.push({ kind, bus, device });
    else markers[agent].device = device;
  });
  const largest = Math.min(68 * Math.sqrt(zoom / markers.length), 10);
  const most_kva = agents.rating_kva.reduce((most, each) => Math.max(most, each));
  const place = (bus) => `${buses.xy_m[0][bus]} ${buses.xy_m[1][bus]}`;
  const taken = new Map(buses.substations.map((bus) => [place(bus), 9]));
  for (const marker of markers) {
    const share = marker.device === undefined ? Math.sqrt(agents.rating_kva[marker.agent] / most_kva) : 0.3;
    marker.radius = largest * (0.55 + 0.45 * share);
    // Those at one place stand in a column, so that each can be clicked.
    marker.shift = taken.has(place(marker.bus)) ? taken.get(place(marker.bus)) + marker.radius : 0;
    taken.set(place(marker.bus), marker.shift + marker.radius);
  }
  return markers;
}

class FeederMap {
  constructor(player, run, canvas) {
    const { scene } = player, { fed, substations, xy_m } = scene.buses;
    Object.assign(this, { player, scene, run, frame: null });
    this.bounds = xy_m.map((along) => {
      const values = [...fed, ...substations, ...scene.stations.bus].map((bus) => along[bus]);
      const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((one, other) => pick(one, other)));
      return { middle: (low + high) / 2, extent: Math.max(high - low, 1) };
    });
    this.surface = new Surface(canvas, () => this.reproject());
  }

  /** `frame` is null after a failed power flow. */
  show(frame) {
    this.frame = frame;
    if (!this.x) return;
    const pen = this.surface.cleared();
    const detail = clamp((25 * Math.sqrt(this.player.view.zoom)) / Math.sqrt(this.scene.buses.fed.length), 0.5, 1.3);
    if (frame !== null) this.drawOverloads(pen, 5 + 5 * detail);
    this.drawLines(pen, detail);
    if (frame !== null) this.drawLinks(pen);
    this.drawMarkers(pen);
    this.drawScaleBar(pen);
  }

  /** Finds each bus's pixel, and draws. The view's `x` and `y` are metres from the feeder's middle. */
  reproject() {
    const { width, height } = this.surface, { view } = this.player, [across, up] = this.bounds;
    const { side, top, bottom } = MAP_MARGIN, [east, north] = this.scene.buses.xy_m;
    this.scale = view.zoom * Math.min((width - 2 * side) / across.extent, (height - top - bottom) / up.extent);
    this.centre = [width / 2, (height + top - bottom) / 2];
    this.x = east.map((metres) => Math.round(this.centre[0] + this.scale * (metres - across.middle - view.x)));
    this.y = north.map((metres) => Math.round(this.centre[1] - this.scale * (metres - up.middle - view.y)));
    this.markers = markersOf(this.scene, view.zoom);
    this.show(this.frame);
  }

  /** A branch without length still needs some, to be drawn as a dot. */
  join(pen, from, to) {
    segment(pen, this.x[from], this.y[from], this.x[to] + 0.01, this.y[to]);
  }

  /** A link is bent, or it would hide in the line that it runs along. */
  arch(pen, from, to) {
    const [x0, y0, x1, y1] = [this.x[from], this.y[from], this.x[to], this.y[to]];
    pen.moveTo(x0, y0);
    pen.quadraticCurveTo((x0 + x1) / 2 + (y0 - y1) / 5, (y0 + y1) / 2 + (x1 - x0) / 5, x1, y1);
  }

  /** For each bus, the value that colours the line into it, how extreme that is, and whether it is judged. */
  busValues() {
    const { nodes, branches, limits, buses } = this.scene, { frames } = this.run, count = buses.names.length;
    const value = new Float64Array(count).fill(NaN), rank = new Float64Array(count).fill(-1), judged = new Uint8Array(count);
    if (this.frame === null) return { value, rank, judged };
    const [grid, owners, counted, middle] = this.player.colouring === "loading"
      ? [frames.branches, branches.to, branches.enforced, 0]
      : [frames.nodes_pu, nodes.bus, nodes.monitored, (limits[0] + limits[1]) / 2];
    for (let item = 0; item < owners.length; item++) {
      const bus = owners[item], here = grid.at(this.frame, item), extreme = Math.abs(here - middle) + 1e6 * counted[item];
      if (extreme <= rank[bus]) continue;
      value[bus] = here;
      rank[bus] = extreme;
      judged[bus] = counted[item];
    }
    return { value, rank, judged };
  }

  /** One path for each look, with the most extreme on top. A line within one pixel is drawn only if it violates. */
  drawLines(pen, detail) {
    const { fed, parent, phases } = this.scene.buses, { x, y, player: { palette } } = this;
    const { value, rank, judged } = this.busValues(), looks = new Map();
    for (const bus of fed) {
      const shade = Number.isNaN(value[bus]) ? -1 : palette.shade(value[bus]), wires = Math.min(phases[bus], 3);
      const outside = judged[bus] && palette.outside(value[bus]);
      if (!outside && x[bus] === x[parent[bus]] && y[bus] === y[parent[bus]]) continue;
      const key = 8 * shade + 2 * wires + judged[bus];
      if (!looks.has(key)) looks.set(key, { shade, wires, outside, rank: rank[bus], pale: shade >= 0 && !judged[bus], buses: [] });
      looks.get(key).buses.push(bus);
    }
    for (const { shade, wires, outside, pale, buses } of [...looks.values()].sort((one, other) => one.rank - other.rank)) {
      const width = detail * (1.2 + 1.1 * wires) + (outside ? 1.2 : 0);
      const style = { colour: palette.colours[shade] ?? NO_VALUE, width, cap: outside || detail > 0.6 ? "round" : "butt" };
      pen.globalAlpha = pale ? 0.4 : 1;
      stroke(pen, style, () => buses.forEach((bus) => this.join(pen, parent[bus], bus)));
    }
    pen.globalAlpha = 1;
  }

  drawOverloads(pen, width) {
    const { branches, colours } = this.scene, loading = this.run.frames.branches?.row(this.frame) ?? [];
    [colours.unenforced, colours.overload].forEach((colour, enforced) => {
      stroke(pen, { colour, width, cap: "round" }, () => loading.forEach((share, branch) => {
        if (share > 1 && branches.enforced[branch] === enforced) this.join(pen, branches.from[branch], branches.to[branch]);
      }));
    });
  }

  /** The chosen agent's links are always drawn. Many links are drawn faintly, so that the feeder shows through. */
  drawLinks(pen) {
    const { stations, links: { sender } } = this.scene, { linksShown, selection } = this.player;
    const states = this.scene.pairStates(this.run, this.frame), ends = (pair) => [sender[2 * pair], sender[2 * pair + 1]];
    const wanted = (pair) => linksShown === "all" || (linksShown === "troubled" && states[pair] !== ON_TIME);
    LINK_STYLES.forEach((style, state) => {
      const pairs = range(states.length).filter((pair) =>
        states[pair] === state && (wanted(pair) || ends(pair).includes(selection?.agent)));
      pen.globalAlpha = clamp(60 / pairs.length, 0.45, 1);
      stroke(pen, pairs.length > 100 ? { colour: style.colour } : style, () => {
        for (const pair of pairs) this.arch(pen, ...ends(pair).map((station) => stations.bus[station]));
      });
    });
    pen.globalAlpha = 1;
  }

  drawMarkers(pen) {
    const { x, y, frame } = this, { selection } = this.player, { frames } = this.run;
    for (const bus of this.scene.buses.substations) drawSymbol(pen, "substation", x[bus], y[bus], 8);
    for (const marker of this.markers) {
      const { kind, bus, shift, radius, agent } = marker, live = frame !== null;
      if (radius < 1) continue; // Thousands would hide the feeder. They appear on zooming in.
      const crossed = live && agent !== undefined && troubles(frames, frame, agent).length > 0;
      drawSymbol(pen, kind, x[bus], y[bus] + shift, radius, live ? this.levels(marker) : [], crossed);
      if (kind !== "regulator" || !live || radius < LEAST_LABELLED_PX) continue;
      Object.assign(pen, { fillStyle: INK, textAlign: "right", textBaseline: "middle" });
      const tap = [fixed(frames.positions.at(frame, marker.device)), x[bus] - radius - 2, y[bus] + shift];
      Object.assign(pen, { strokeStyle: "#fafbfc", lineWidth: 3 }).strokeText(...tap);
      pen.fillText(...tap);
    }
    if (!selection) return;
    const { bus, shift = 0, radius = 2 } = this.markers[selection.agent] ?? selection;
    stroke(pen, { colour: "#0050a0", width: 2 }, () => pen.arc(x[bus], y[bus] + shift, radius + 6, 0, 2 * Math.PI));
  }

  levels({ kind, agent, device }) {
    const { agents, colours } = this.scene, at = (name, column) => this.run.frames[name].at(this.frame, column);
    if (kind === "battery") return [[at("state_of_charge", agent), colours.battery]];
    if (kind !== "pv") return kind === "capacitor" && at("positions", device) > 0 ? [[1, LOW]] : [];
    const perPeak = agents.rating_kva[agent] / agents.peak_kw[agent] || 0;
    return solarLevels(perPeak * at("real", agent), perPeak * at("available", agent));
  }

  drawScaleBar(pen) {
    const metres = roundStep(40 / this.scale), y = this.surface.height - 10;
    stroke(pen, { colour: SOFT, width: 1.5 }, () => segment(pen, 12, y, 12 + metres * this.scale, y));
    Object.assign(pen, { fillStyle: SOFT, textAlign: "left", textBaseline: "bottom" });
    pen.fillText(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, 12, y - 3);
  }

  /** The marker at a pixel, or else the far bus of the line there, or null. */
  find(px, py) {
    const { x, y } = this, { fed, parent } = this.scene.buses;
    const nearest = (items, distance) => {
      let found = null, least = REACH_PX;
      for (const item of items) if (distance(item) < least) [found, least] = [item, distance(item)];
      return found;
    };
    const marker = nearest(this.markers, ({ bus, shift }) => Math.hypot(x[bus] - px, y[bus] + shift - py));
    const bus = marker ? marker.bus : nearest(fed, (end) => {
      const [dx, dy] = [x[parent[end]] - x[end], y[parent[end]] - y[end]];
      const along = clamp(((px - x[end]) * dx + (py - y[end]) * dy) / (dx * dx + dy * dy) || 0, 0, 0.99);
      return Math.hypot(x[end] + along * dx - px, y[end] + along * dy - py);
    });
    return bus === null ? null : { ...marker, bus };
  }
}
