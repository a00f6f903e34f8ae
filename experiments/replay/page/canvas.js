// What the map and the charts draw with. Names reach the page only as text, through `element` or textContent.

const INK = "#1f2933", SOFT = "#52606d", RULE = "#e4e7eb", LIMIT = "#b22222";
const HIGH = "#c2410c", LOW = "#1d4ed8", SUN = "#e0a100", DELIVERED = "#15803d", BELIEVED = "#c026d3";
const MARGIN = { left: 50, right: 18, top: 6, bottom: 18 };

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** A canvas that is sharp on any screen, and calls `redraw` when it gets or changes its size. */
class Surface {
  constructor(canvas, redraw) {
    Object.assign(this, { canvas, pen: canvas.getContext("2d"), width: 0, height: 0 });
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      [canvas.width, canvas.height] = [this.width, this.height].map((side) => Math.round(side * devicePixelRatio));
      if (this.width) redraw();
    }).observe(canvas);
  }

  cleared() {
    const { pen } = this, ratio = this.canvas.width / this.width;
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, this.width, this.height);
    pen.font = "11px system-ui, sans-serif";
    return pen;
  }
}

/** Strokes the path that `trace` makes. */
function stroke(pen, { colour, width = 1, dash = [], cap = "butt" }, trace) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: cap, lineJoin: "bevel" });
  pen.setLineDash(dash);
  pen.beginPath();
  trace();
  pen.stroke();
}

function segment(pen, x0, y0, x1, y1) {
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
}

/** The least of 1, 2, 5, 10, 20 and so on, up or down, that reaches `least`. */
function roundStep(least) {
  const decade = 10 ** Math.floor(Math.log10(least));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  return range(Math.floor(high / step + 1e-9) - first + 1).map((at) => (first + at) * step);
}

/** Round values between two, each with its label. */
function ticks(low, high, most, leastStep = 0, unit = "") {
  const step = Math.max(roundStep((high - low) / most), leastStep);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return multiples(step, low, high).map((value) => [value, fixed(value, digits) + unit]);
}

/** A little more than all these values cover. */
function span(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const margin = 0.06 * (high - low) || 1;
  return [low - margin, high + margin];
}

/** Clears a surface, draws its grid, labels and limits, and returns its scales. */
function drawAxes(surface, { xMost, xTicks, ySpan: [low, high], limits = [], whole = false }) {
  const pen = surface.cleared(), { left, top } = MARGIN;
  const right = surface.width - MARGIN.right, bottom = surface.height - MARGIN.bottom;
  const x = (value) => left + ((right - left) * value) / xMost;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  Object.assign(pen, { fillStyle: SOFT, textAlign: "right", textBaseline: "middle" });
  stroke(pen, { colour: RULE }, () => {
    for (const [value, label] of ticks(low, high, (bottom - top) / 16, whole ? 1 : 0)) {
      segment(pen, left, Math.round(y(value)) + 0.5, right, Math.round(y(value)) + 0.5);
      pen.fillText(label, left - 5, y(value));
    }
    pen.textAlign = "center";
    for (const [value, label] of xTicks) {
      segment(pen, Math.round(x(value)) + 0.5, top, Math.round(x(value)) + 0.5, bottom);
      pen.fillText(label, x(value), bottom + 10);
    }
  });
  stroke(pen, { colour: LIMIT, dash: [5, 4] }, () => limits.forEach((at) => segment(pen, left, y(at), right, y(at))));
  return { pen, x, y };
}

/** A figure with a title, and a key of [label, colour, ...elements that follow the label]. */
function figure(title, entries, tall) {
  const canvas = element("canvas"), plot = element("div", "plot", canvas);
  const key = entries.map(([label, colour, ...more]) => {
    const swatch = element("i");
    swatch.style.color = colour;
    return element("span", "", swatch, label, ...more);
  });
  const caption = element("figcaption", "", element("b", "", title), ...key);
  return { canvas, plot, root: element("figure", tall ? "chart tall" : "chart", caption, plot) };
}
