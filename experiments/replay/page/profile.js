// Every monitored voltage against its distance from the source, at the player's time.

const MOST_JOINED_NODES = 1500;

class Profile {
  constructor(player, run) {
    const { scene, runs } = player, { nodes, buses, monitored } = scene;
    this.groups = scene.colours.conductors
      .map(([label, colour], at) => ({ label, colour, members: monitored.filter((node) => nodes.conductor[node] === at) }))
      .filter(({ members }) => members.length);
    const key = this.groups.map(({ label, colour }) => [label, colour]);
    const { canvas, root } = figure("Voltage profile (pu)", key, true);
    const distance_km = nodes.bus.map((bus) => buses.distance_km[bus]);
    const voltages = runs.flatMap((each) => each.steps.flatMap((_, frame) => scene.extremes(each, frame)));
    const farthest_km = monitored.reduce((most, node) => Math.max(most, distance_km[node]), 0.001);
    Object.assign(this, { scene, run, root, distance_km, farthest_km, ySpan: span([...voltages, ...scene.limits]) });
    Object.assign(this, { frame: 0, surface: new Surface(canvas, () => this.show(this.frame)) });
  }

  /** `frame` is null after a failed power flow. */
  show(frame) {
    this.frame = frame;
    const { scene: { nodes, limits, monitored }, surface, distance_km, farthest_km, ySpan } = this;
    if (!surface.width) return;
    const xTicks = ticks(0, farthest_km, surface.width / 70, 0, " km");
    const { pen, x, y } = drawAxes(surface, { xMost: 1.01 * farthest_km, xTicks, ySpan, limits });
    if (frame === null) return;
    const voltage = this.run.frames.nodes_pu.row(frame), size = Math.round(clamp(60 / Math.sqrt(monitored.length), 2, 4));
    for (const { colour, members } of this.groups) {
      if (monitored.length <= MOST_JOINED_NODES) {
        stroke(pen, { colour: `${colour}90` }, () => {
          for (const node of members) {
            const above = nodes.parent[node];
            if (!nodes.monitored[above]) continue;
            segment(pen, x(distance_km[above]), y(voltage[above]), x(distance_km[node]), y(voltage[node]));
          }
        });
      }
      pen.fillStyle = colour;
      const drawn = new Set(); // On a large feeder, most dots fall on another.
      for (const node of members) {
        const left = Math.round(x(distance_km[node]) - size / 2), top = Math.round(y(voltage[node]) - size / 2);
        if (drawn.size < drawn.add(4096 * left + top).size) pen.fillRect(left, top, size, size);
      }
    }
  }
}
