// The time, the choices and the view that all panes share, and the controls that change them.

const PLAYING_S = 40, LEAST_FRAMES_PER_S = 4;
const byId = (id) => document.getElementById(id);

class Player {
  constructor(scene, runs) {
    const steps = [...new Set([...runs.flatMap((run) => run.steps), scene.steps])].sort((one, other) => one - other);
    Object.assign(this, { scene, runs, steps, palettes: palettes(scene), at: 0, position: 0, request: null });
    Object.assign(this, { selection: null, view: { zoom: 1, x: 0, y: 0 } });
    // Past a failed power flow there are no frames, but the slider goes on at the same pace.
    const stride = runs.reduce((most, run) => Math.max(most, run.steps[1] ?? 1), 1);
    for (let step = steps.at(-2) + stride; step < scene.steps; step += stride) steps.splice(-1, 0, step);
    this.panes = runs.map((run, at) => new Pane(this, run, document.querySelectorAll(".pane")[at]));
    byId("time").max = steps.length - 1;
    scene.agents.kinds.forEach((_, agent) => byId("agent").add(new Option(scene.stations.names[agent], agent)));
    this.listen();
    this.restyle();
  }

  get step() {
    return this.steps[this.at];
  }

  listen() {
    byId("play").addEventListener("click", () => this.toggle());
    byId("time").addEventListener("input", ({ target }) => this.go(target.valueAsNumber));
    for (const id of ["colouring", "links"]) byId(id)?.addEventListener("change", () => this.restyle());
    byId("agent").addEventListener("change", ({ target: { value } }) =>
      this.select(value ? { agent: Number(value), bus: this.scene.stations.bus[value] } : null));
    document.addEventListener("keydown", (event) => {
      const { key, target } = event, move = { ArrowLeft: -1, ArrowRight: 1 }[key];
      if (event.altKey || event.ctrlKey || event.metaKey || target.matches("select")) return;
      if (key === "Escape") this.select(null);
      else if (move) this.go(this.at + move);
      else if (key === " " && !target.matches("button, summary")) this.toggle();
      else return;
      event.preventDefault();
    });
  }

  restyle() {
    this.colouring = byId("colouring")?.value ?? "voltage";
    this.linksShown = byId("links").value;
    this.palette = this.palettes[this.colouring];
    this.palette.drawScale(byId("scale"));
    this.show();
  }

  /** An agent at its bus, a bus alone, or null. */
  select(selection) {
    this.selection = selection;
    byId("agent").value = selection?.agent ?? "";
    for (const pane of this.panes) pane.select(selection);
    this.show();
  }

  look(view) {
    this.view = view;
    for (const { map } of this.panes) map.reproject();
  }

  seek(step) {
    this.go(indexAt(this.steps, Math.round(step)));
  }

  /** To a place in `steps`, which has a fraction while playing. */
  go(position) {
    this.position = clamp(position, 0, this.steps.length - 1);
    if (Math.floor(this.position) === this.at) return;
    this.at = Math.floor(this.position);
    this.show();
  }

  show() {
    const time = this.scene.time(this.step);
    byId("time").value = this.at;
    byId("time").setAttribute("aria-valuetext", time);
    setText(byId("clock"), time);
    for (const pane of this.panes) pane.show(this.step);
  }

  /** Play keeps to the clock, and skips frames if it must. */
  toggle() {
    const last = this.steps.length - 1, playing = this.request !== null;
    setText(byId("play"), playing ? "Play" : "Pause");
    cancelAnimationFrame(this.request);
    this.request = null;
    if (playing) return;
    if (this.at === last) this.go(0);
    const perSecond = Math.max(last / PLAYING_S, LEAST_FRAMES_PER_S);
    const advance = (before) => (this.request = requestAnimationFrame((now) => {
      const passed_s = Math.min((now - (before ?? now)) / 1000, 0.25); // A hidden tab pauses.
      this.go(this.position + passed_s * perSecond * byId("speed").value);
      if (this.at === last) this.toggle();
      else advance(now);
    }));
    advance(null);
  }
}

const ready = unpack(byId("data").textContent).then(({ scene, runs }) => {
  const player = new Player(new Scene(scene), runs);
  byId("loading").remove();
  return player;
});
