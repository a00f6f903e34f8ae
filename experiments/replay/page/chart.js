// Lines against time. They are drawn once, and only a cursor and the key's numbers follow the player.

const CLOCK_TICKS_MIN = [5, 10, 15, 30, 60, 120, 180, 360, 720];

function timeTicks(scene, most) {
  const duration_s = scene.steps * scene.step_s, start_s = scene.start_clock_s;
  if (!scene.byClock) return ticks(0, duration_s, most, 0, " s").map(([at_s, label]) => [at_s / scene.step_s, label]);
  if (duration_s > 86400) most /= 1.6;
  const minutes = CLOCK_TICKS_MIN.find((each) => 60 * each * most >= duration_s);
  const tick_s = 60 * (minutes ?? 1440 * Math.ceil(duration_s / 86400 / most));
  return multiples(tick_s, start_s, start_s + duration_s).map((at_s) => [(at_s - start_s) / scene.step_s, scene.clock(at_s)]);
}

/**
 * A subject has a title, the `steps` of its values, and `lines` of {label, colour, values}. It may have `digits`,
 * `limits`, values to `include` in its axis, and be `tall` or of `whole` numbers, which are drawn as stairs.
 */
class Chart {
  /** `peers` are the same subject in every pane, which share an axis. */
  constructor(player, run, subject, peers) {
    const values = peers.flatMap((peer) => peer.lines.flatMap((line) => line.values));
    const ySpan = span([...values, ...(subject.limits ?? []), ...(subject.include ?? [])]);
    this.outputs = subject.lines.map((_, at) => {
      const output = element("output"), ends = span(peers.flatMap((peer) => peer.lines[at].values));
      const room = Math.max(...ends.map((end) => fixed(end, subject.digits).length));
      output.style.minWidth = `${room}ch`; // Playing does not move the layout.
      return output;
    });
    const key = subject.lines.map((line, at) => [line.label, line.colour, this.outputs[at]]);
    const { canvas, plot, root } = figure(subject.title, key, subject.tall);
    Object.assign(this, { scene: player.scene, run, subject, ySpan, root, cursor: element("div", "cursor") });
    plot.append(this.cursor);
    this.surface = new Surface(canvas, () => {
      this.draw();
      this.show(player.step);
    });
    const seek = (event) => {
      if (event.buttons !== 1) return;
      plot.setPointerCapture(event.pointerId);
      const across = event.clientX - plot.getBoundingClientRect().left - MARGIN.left;
      player.seek((this.scene.steps * across) / (this.surface.width - MARGIN.left - MARGIN.right));
    };
    plot.addEventListener("pointerdown", seek);
    plot.addEventListener("pointermove", seek);
  }

  draw() {
    const { scene, surface, run, ySpan, subject: { steps, lines, limits, whole } } = this;
    const xTicks = timeTicks(scene, surface.width / 65);
    const { pen, x, y } = drawAxes(surface, { xMost: scene.steps, xTicks, ySpan, limits, whole });
    this.x = x;
    for (const { values, colour, width = 1.3 } of lines) {
      stroke(pen, { colour, width }, () => values.forEach((value, at) => {
        if (whole && at) pen.lineTo(x(steps[at]), y(values[at - 1]));
        pen.lineTo(x(steps[at]), y(value));
      }));
    }
    if (run.failed) {
      const from = x(run.steps.at(-1));
      pen.fillStyle = "#b4231818";
      pen.fillRect(from, MARGIN.top, x(scene.steps) - from, y(ySpan[0]) - MARGIN.top);
    }
  }

  show(step) {
    if (!this.x) return;
    const { steps, lines, digits } = this.subject;
    const at = this.run.failed && step > this.run.steps.at(-1) ? -1 : indexAt(steps, step);
    this.cursor.style.transform = `translateX(${this.x(step)}px)`;
    lines.forEach((line, place) => setText(this.outputs[place], fixed(line.values[at], digits)));
  }
}
