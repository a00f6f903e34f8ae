// The map's colours and symbols, and their key.

const NO_VALUE = "#c9ced3", SHADES = 8;
const LINK_STYLES = [
  { label: "on time", colour: "#7b879499", width: 0.8 },
  { label: "late", colour: "#7c3aed", width: 1.3, dash: [6, 3] },
  { label: "down", colour: "#1f2933", width: 1.6, dash: [2, 3] },
];

/** A scale of colours between [value, colour] stops. Where two stops share a value, the colour jumps. */
class Palette {
  constructor(stops, marks, outside) {
    const parts = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
    this.stretches = stops.slice(1).map((stop, at) => [stops[at], stop]).filter(([from, to]) => to[0] > from[0]);
    this.colours = this.stretches.flatMap(([[, from], [, to]]) => range(SHADES).map((shade) =>
      `rgb(${parts(from).map((part, at) => Math.round(part + ((parts(to)[at] - part) * shade) / (SHADES - 1)))})`));
    Object.assign(this, { stops, marks, outside });
  }

  /** An index into `colours`. A value at a jump is on the side of the second stretch, which is within limits. */
  shade(value) {
    let at = value < this.stretches[0][1][0] ? 0 : 1;
    while (at < this.stretches.length - 1 && value > this.stretches[at][1][0]) at++;
    const [[from], [to]] = this.stretches[at];
    return at * SHADES + clamp(Math.floor((SHADES * (value - from)) / (to - from)), 0, SHADES - 1);
  }

  drawScale(target) {
    const [low, high] = [this.stops[0][0], this.stops.at(-1)[0]];
    const place = (value) => `${(100 * (value - low)) / (high - low)}%`;
    const stops = this.stops.map(([value, colour]) => `${colour} ${place(value)}`);
    target.style.backgroundImage = `linear-gradient(to right, ${stops})`;
    target.replaceChildren(...this.marks.map(([value, text]) => {
      const label = element("span", "", text);
      label.style.left = place(value);
      return label;
    }));
  }
}

function palettes(scene) {
  const { colours, limits: [low, high] } = scene;
  const marks = [[low, `${low}`], [(low + high) / 2, `${Number(((low + high) / 2).toFixed(4))} pu`], [high, `${high}`]];
  const loading = [[0, "#c3d3e0"], [0.5, "#4f8fbf"], [1, "#1b2a6b"], [1, colours.overload], [1.3, "#7a006a"]];
  return {
    voltage: new Palette(colours.voltage, marks, (voltage) => scene.outside(voltage)),
    loading: new Palette(loading, [[0.5, "50%"], [1, "100% of rating"]], (share) => share > 1),
  };
}

const around = (corners, radius) => range(corners).map((at) =>
  [Math.sin, Math.cos].map((wave) => -radius(at) * wave((2 * Math.PI * at) / corners)));
const OUTLINES = {
  pv: [[0, -1.1], [1.05, 0.8], [-1.05, 0.8]],
  battery: [[-0.65, -0.9], [0.65, -0.9], [0.65, 0.9], [-0.65, 0.9]],
  regulator: around(4, () => 1),
  capacitor: around(16, () => 0.8),
  substation: around(10, (at) => (at % 2 ? 0.5 : 1.2)),
};

/** A symbol, filled from below to each of `levels`, which are [share, colour]. */
function drawSymbol(pen, kind, x, y, radius, levels = [], crossed = false) {
  const outline = OUTLINES[kind], trace = () => {
    for (const [across, down] of outline) pen.lineTo(x + radius * across, y + radius * down);
    pen.closePath();
  };
  const heights = outline.map(([, down]) => y + radius * down), top = Math.min(...heights), bottom = Math.max(...heights);
  const fill = pen.createLinearGradient(0, bottom, 0, top);
  let reached = 0;
  for (const [share, colour] of [...levels, [1, "#fff"]]) {
    if (share <= reached) continue;
    fill.addColorStop(reached, colour);
    fill.addColorStop((reached = Math.min(share, 1)), colour);
  }
  pen.beginPath();
  trace();
  pen.fillStyle = fill;
  pen.fill();
  stroke(pen, { colour: INK, width: Math.min(radius / 6, 1.1) }, trace);
  if (!crossed) return;
  stroke(pen, { colour: "#d40000", width: 2 }, () => {
    for (const side of [radius, -radius]) segment(pen, x - side, y - radius, x + side, y + radius);
  });
}

/** A PV system's triangle is filled by area, and not by height. */
function solarLevels(delivered, available) {
  const height = (share) => 1 - Math.sqrt(1 - clamp(share, 0, 1));
  return [[height(delivered), "#ffd21f"], [height(available), "#7b8794"]];
}

function drawKey(target, { scene, runs }) {
  const symbol = (kind, ...rest) => (pen) => drawSymbol(pen, kind, 11, 10, 7, ...rest);
  const line = (style) => (pen) => stroke(pen, style, () => segment(pen, 1, 9, 21, 9));
  const has = (kind) => scene.agents.kinds.includes(kind) || scene.devices.some((device) => device.kind === kind);
  const ever = (name) => runs.some((run) => run.frames[name]?.counts.includes(1));
  const entries = [
    [true, "substation", symbol("substation")],
    [true, "PV delivered", symbol("pv", solarLevels(1, 1))],
    [true, "curtailed", symbol("pv", solarLevels(0, 1))],
    [ever("tripped") || ever("stuck") || ever("lying"), "tripped or faulty", symbol("pv", [], true)],
    [has("battery"), "battery", symbol("battery", [[0.6, scene.colours.battery]])],
    [has("regulator"), "regulator, tap", symbol("regulator")],
    [has("capacitor"), "capacitor on", symbol("capacitor", [[1, LOW]])],
    [scene.branches?.enforced.includes(1), "overload", line({ colour: scene.colours.overload, width: 6 })],
    [scene.branches?.enforced.includes(0), "over a default rating", line({ colour: scene.colours.unenforced, width: 6 })],
    ...[LATE, DOWN].map((state) => [everSeen(scene, runs, state), `link ${LINK_STYLES[state].label}`, line(LINK_STYLES[state])]),
  ];
  for (const [, label, draw] of entries.filter(([wanted]) => wanted)) {
    const surface = new Surface(element("canvas"), () => draw(surface.cleared()));
    target.append(element("span", "", surface.canvas, label));
  }
}
