"use strict";
// The episode's numbers, as packing.py wrote them, and what follows from them.

/** Numbers by time and column. */
class Grid {
  constructor({ planes, start, shape: [times, columns], per_unit, follows }, bytes) {
    const size = times * columns, counts = new Int32Array(size);
    for (let column = 0, at = start; column < columns; column++) {
      const like = follows && follows[column] >= 0 ? follows[column] * times : -1;
      for (let time = 0, residual = 0; time < times; time++, at++) {
        let change = 0;
        for (let plane = 0; plane < planes; plane++) change |= bytes[at + plane * size] << (8 * plane);
        residual += (change >>> 1) ^ -(change & 1);
        counts[column * times + time] = residual + (like < 0 ? 0 : counts[like + time]);
      }
    }
    Object.assign(this, { counts, times, columns, perUnit: per_unit });
  }

  at(time, column = 0) {
    return this.counts[column * this.times + time] / this.perUnit;
  }

  column(column = 0, scale = 1) {
    return Array.from({ length: this.times }, (_, time) => scale * this.at(time, column));
  }

  row(time) {
    const values = new Float64Array(this.columns);
    for (let column = 0; column < this.columns; column++) values[column] = this.at(time, column);
    return values;
  }
}

async function unpack(text) {
  const letters = atob(text), packed = new Uint8Array(letters.length);
  for (let at = 0; at < letters.length; at++) packed[at] = letters.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), end = bytes.indexOf(0);
  const revive = (_, value) => (value?.planes === undefined ? value : new Grid(value, bytes.subarray(end + 1)));
  return JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)), revive);
}

const range = (count) => Array.from({ length: count }, (_, at) => at);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The index of the last of these rising steps that is not after `step`, or -1. */
function indexAt(steps, step) {
  let low = -1, high = steps.length - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (steps[middle] <= step) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** For each of `count` owners, the indices of the items that it owns. */
function grouped(owners, count) {
  const groups = Array.from({ length: count }, () => []);
  owners.forEach((owner, item) => groups[owner].push(item));
  return groups;
}

/** A number with a true minus sign, or a dash if there is none. */
function fixed(value, digits = 0) {
  if (!Number.isFinite(value)) return "–";
  const [whole, part] = Math.abs(value).toFixed(digits).split(".");
  const text = whole.replace(/\B(?=(\d{3})+$)/g, ",") + (part ? `.${part}` : "");
  return value < 0 && /[1-9]/.test(text) ? `−${text}` : text;
}

const CUT = -2;
const ON_TIME = 0, LATE = 1, DOWN = 2;

/** The constants of scene.py. */
class Scene {
  constructor(constants) {
    Object.assign(this, constants);
    const buses = this.buses.names.length;
    this.nodesAt = grouped(this.nodes.bus, buses);
    this.branchesTo = grouped(this.branches?.to ?? [], buses);
    this.monitored = range(this.nodes.bus.length).filter((node) => this.nodes.monitored[node]);
    this.byClock = this.steps * this.step_s >= 1800;
  }

  time(step) {
    if (!this.byClock) return this.duration(step);
    return this.clock(this.start_clock_s + step * this.step_s, this.step_s % 60 !== 0);
  }

  clock(clock_s, withSeconds) {
    const day = this.steps * this.step_s > 86400 ? `day ${Math.floor(clock_s / 86400) + 1}, ` : "";
    const text = day + new Date(1000 * Math.round(clock_s)).toISOString().slice(11, withSeconds ? 19 : 16);
    return clock_s === 86400 && !day ? text.replace("00", "24") : text;
  }

  duration(steps) {
    const digits = [0, 1, 2].find((count) => Number(this.step_s.toFixed(count)) === this.step_s) ?? 3;
    return `${fixed(steps * this.step_s, digits)} s`;
  }

  outside(voltage) {
    return voltage < this.limits[0] || voltage > this.limits[1];
  }

  /** Of one direction of a link, from the steps since it last delivered. */
  linkState(link, silence) {
    if (silence < 0) return DOWN;
    return silence + this.links.delay[link] > this.links.usual_delay[link] ? LATE : ON_TIME;
  }

  /** The worse state of each link's two directions. */
  pairStates(run, frame) {
    const silence = run.frames.links.row(frame);
    return range(silence.length / 2).map((pair) =>
      Math.max(this.linkState(2 * pair, silence[2 * pair]), this.linkState(2 * pair + 1, silence[2 * pair + 1])));
  }

  /** The true lowest and highest voltage that these clusters watch. */
  extremes(run, frame, clusters = range(this.cluster_group.length)) {
    const watching = clusters.filter((cluster) => run.frames.true_max.at(frame, cluster) > 0);
    return [
      Math.min(...watching.map((cluster) => run.frames.true_min.at(frame, cluster))),
      Math.max(...watching.map((cluster) => run.frames.true_max.at(frame, cluster))),
    ];
  }
}
