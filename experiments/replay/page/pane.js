// One controller's side of the page, and what the pointer does on its map.

/** A run's charts, each on the same axis as its like in the other pane. */
function chartsOf(player, run, subjectsOf) {
  const all = player.runs.map(subjectsOf);
  return all[player.runs.indexOf(run)].map((subject, at) => new Chart(player, run, subject, all.map((each) => each[at])));
}

class Pane {
  constructor(player, run, root) {
    const part = (name) => root.querySelector(`.${name}`), canvas = root.querySelector("canvas");
    Object.assign(this, { player, scene: player.scene, run, part, details: null, pointer: null });
    this.map = new FeederMap(player, run, canvas);
    this.profile = new Profile(player, run);
    this.charts = chartsOf(player, run, (each) => feederSubjects(player, each));
    const [voltages, ...others] = this.charts.map((chart) => chart.root);
    part("charts").append(voltages, this.profile.root, ...others);
    drawKey(part("key"), player);

    part("worst").addEventListener("click", () => player.seek(this.worstStep()));
    part("zoom-in").addEventListener("click", () => this.zoom(1.6));
    part("zoom-out").addEventListener("click", () => this.zoom(1 / 1.6));
    part("fit").addEventListener("click", () => player.look({ zoom: 1, x: 0, y: 0 }));
    this.listen(canvas);
  }

  /** The frame with a voltage farthest beyond a limit, or else nearest to one. */
  worstStep() {
    const { scene, run } = this, depths = run.steps.map((step, frame) => {
      const [low, high] = scene.extremes(run, frame);
      return step ? Math.max(high - scene.limits[1], scene.limits[0] - low) : -Infinity; // Nobody has acted at 0.
    });
    return run.steps[depths.indexOf(Math.max(...depths))];
  }

  listen(canvas) {
    const { player, map } = this;
    let press = null;
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      press = { x: event.offsetX, y: event.offsetY, view: player.view, dragged: false };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
      this.pointer = press ? null : [x, y];
      this.showTip();
      if (!press || !(press.dragged ||= Math.hypot(x - press.x, y - press.y) > 4)) return;
      const { view } = press;
      player.look({ ...view, x: view.x - (x - press.x) / map.scale, y: view.y + (y - press.y) / map.scale });
    });
    canvas.addEventListener("pointerup", (event) => {
      if (press && !press.dragged) player.select(map.find(event.offsetX, event.offsetY));
      press = null;
    });
    canvas.addEventListener("pointercancel", () => (press = null));
    canvas.addEventListener("pointerleave", () => {
      this.pointer = null;
      this.showTip();
    });
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-clamp(event.deltaY, -30, 30) / 100), event.offsetX, event.offsetY);
    }, { passive: false });
  }

  /** What is at the pixel stays there. */
  zoom(factor, px = this.map.centre[0], py = this.map.centre[1]) {
    const { view } = this.player, { centre, scale } = this.map, zoom = clamp(view.zoom * factor, 0.5, 1000);
    const moved = (1 - view.zoom / zoom) / scale;
    this.player.look({ zoom, x: view.x + moved * (px - centre[0]), y: view.y - moved * (py - centre[1]) });
  }

  select(selection) {
    const root = this.part("details");
    root.hidden = !selection;
    root.replaceChildren();
    this.details = selection && new Details(this.player, this.run, root, selection);
  }

  show(step) {
    const { run } = this, over = run.failed && step > run.steps.at(-1), frame = over ? null : indexAt(run.steps, step);
    this.part("failed").hidden = !over;
    this.part("now").replaceChildren(...(over ? [] : this.summary(frame)));
    this.map.show(frame);
    this.profile.show(frame);
    for (const chart of this.charts) chart.show(step);
    this.details?.show(step, frame);
    this.showTip();
  }

  summary(frame) {
    const { scene, run } = this, { frames } = run, { kinds, rating_kva } = scene.agents;
    const [low, high] = scene.extremes(run, frame), voltage = frames.nodes_pu.row(frame);
    const outside = scene.monitored.filter((node) => scene.outside(voltage[node])).length;
    const solar = (name) => fixed(sum(frames[name].row(frame).map((share, at) => (kinds[at] === "pv" ? share * rating_kva[at] : 0))));
    const loading = frames.branches?.row(frame).reduce((most, share, at) => Math.max(most, share * scene.branches.enforced[at]), 0);
    const [, late, down] = linkCounts(scene, run)[frame], some = (count, noun) => `${fixed(count)} ${noun}${count === 1 ? "" : "s"}`;
    return [
      element("b", outside ? "bad" : "", `${fixed(low, 3)} to ${fixed(high, 3)} pu`),
      element("span", "", `PV ${solar("real")} of ${solar("available")} kW`),
      loading > 0 && element("span", loading > 1 ? "bad" : "", `loading ${fixed(100 * loading)}%`),
      outside > 0 && element("span", "bad", `${some(outside, "node")} outside`),
      down > 0 && element("b", "", `${some(down, "link")} down`),
      late > 0 && element("span", "late", `${some(late, "link")} late`),
    ].filter(Boolean);
  }

  showTip() {
    const { scene, map, run: { frames } } = this, { frame, surface } = map, tip = this.part("tip");
    const found = this.pointer && frame !== null && map.find(...this.pointer);
    tip.hidden = !found;
    surface.canvas.style.cursor = found ? "pointer" : "";
    if (!found) return;
    const { bus, agent, device } = found, [x, y] = this.pointer, digits = Math.log10(frames.nodes_pu.perUnit);
    const voltages = scene.nodesAt[bus].map((node) => fixed(frames.nodes_pu.at(frame, node), digits));
    setText(tip, [
      device === undefined ? scene.stations.names[agent]
        : `${scene.devices[device].kind} ${scene.devices[device].name} at ${fixed(frames.positions.at(frame, device))}`,
      `bus ${scene.buses.names[bus]}: ${voltages.join(", ")} pu`,
      ...scene.branchesTo[bus].map((branch) => `${scene.branches.names[branch]}: ${fixed(100 * frames.branches.at(frame, branch))}%`),
    ].filter(Boolean).join("\n"));
    const [left, right] = x < surface.width / 2 ? [`${x + 14}px`, ""] : ["", `${surface.width - x + 14}px`];
    const [top, bottom] = y < surface.height / 2 ? [`${y + 14}px`, ""] : ["", `${surface.height - y + 14}px`];
    Object.assign(tip.style, { left, right, top, bottom });
  }
}
