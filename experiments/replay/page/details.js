// The panel of a chosen agent or bus. An agent's has what it believed beside what was true.

const KIND_NAMES = { pv: "PV system", battery: "Battery", regulator: "Regulator", capacitor: "Capacitor bank" };
const ACTION_NAMES = { pv: ["reactive utilisation", "curtailment"], battery: ["reactive utilisation", "charging"] };
const TROUBLES = { tripped: "tripped", stuck: "stuck", lying: "sending false reports" };
const OLDEST_STEPS = 1000;

function troubles(frames, frame, agent) {
  return Object.keys(TROUBLES).filter((name) => agent < frames[name]?.columns && frames[name].at(frame, agent));
}

/** Each of an agent's beliefs: its label and unit, and over all frames its value, the truth and perhaps its age. */
function beliefsOf(scene, run, agent) {
  const { frames } = run, { cluster_group: groups, scope } = scene, cluster = scene.stations.cluster[agent];
  const inScope = range(groups.length).filter((other) => groups[other] === groups[cluster]);
  const [wide, near] = [inScope, [cluster]].map((clusters) => run.steps.map((_, at) => scene.extremes(run, at, clusters)));
  const side = (extremes, which) => extremes.map((both) => both[which]);
  const voltage = (label, name, truth, age) =>
    ({ label, unit: "pu", digits: 4, limits: scene.limits, held: frames[name].column(agent), truth, age: age?.column(agent) });
  return [
    voltage("Own voltage", "voltage", frames.true_voltage.column(agent)),
    voltage(`Highest in the ${scope}`, "network_max", side(wide, 1), frames.max_age),
    voltage(`Lowest in the ${scope}`, "network_min", side(wide, 0), frames.min_age),
    scope !== "cluster" && voltage("Highest in its cluster", "cluster_max", side(near, 1)),
    scope !== "cluster" && voltage("Lowest in its cluster", "cluster_min", side(near, 0)),
    frames.loading && {
      label: "Loading towards the source", unit: "%", digits: 0, limits: [-Infinity, 100],
      held: frames.loading.column(agent, 100), truth: frames.true_loading.column(agent, 100),
      age: frames.loading_age.column(agent),
    },
  ].filter(Boolean);
}

function agentSubjects(scene, run, agent) {
  const { steps, frames } = run, kind = scene.agents.kinds[agent], rating = scene.agents.rating_kva[agent];
  const of = (name, scale) => frames[name].column(agent, scale);
  const [first, second] = ACTION_NAMES[kind] ?? ["raise or lower", "manual control"];
  return [
    ...beliefsOf(scene, run, agent).filter(({ age }) => age).map(({ label, unit, digits, limits, held, truth }) => ({
      title: `${label} (${unit})`, steps, digits, limits: [limits[label.startsWith("Lowest") ? 0 : 1]],
      lines: [line("true", "#9aa5b1", truth, 3), line("believed", BELIEVED, held, 1.1)],
    })),
    kind in ACTION_NAMES && {
      title: "Its power (kW)", steps, digits: rating < 100 ? 1 : 0, include: [0],
      lines: [
        kind === "pv" && line("available", SUN, of("available", rating)),
        line("delivered", DELIVERED, of("real", rating)),
        line("kvar", "#7b8794", of("reactive", rating)),
      ].filter(Boolean),
    },
    kind === "battery" && {
      title: "Its charge (%)", steps, include: [0, 100], lines: [line("stored", scene.colours.battery, of("state_of_charge", 100))],
    },
    { title: "Its action", steps, digits: 2, include: [0], lines: [line(first, LOW, of("first_action")), line(second, HIGH, of("second_action"))] },
  ].filter(Boolean);
}

class Details {
  constructor(player, run, root, { agent, bus }) {
    const { scene } = player, close = element("button", "", "Close"), busName = `bus ${scene.buses.names[bus]}`;
    close.addEventListener("click", () => player.select(null));
    Object.assign(this, { scene, run, agent });
    root.replaceChildren(close, element("h3", "", agent === undefined ? busName : scene.stations.names[agent]));
    if (agent !== undefined) root.append(...this.describeAgent(busName));
    this.charts = chartsOf(player, run, (each) =>
      [...(agent === undefined ? [] : agentSubjects(scene, each, agent)), ...busSubjects(player, each, bus)]);
    root.append(...this.charts.map((chart) => chart.root));
  }

  describeAgent(busName) {
    const { scene, agent } = this, kind = scene.agents.kinds[agent], { sender } = scene.links;
    const rating = kind in ACTION_NAMES ? ` of ${fixed(scene.agents.rating_kva[agent])} kVA` : "";
    this.beliefs = beliefsOf(scene, this.run, agent).map((belief) => ({ ...belief, cells: range(4).map(() => element("td")) }));
    this.incoming = range(sender.length).filter((link) => sender[link ^ 1] === agent);
    [this.state, this.links] = [element("span", "bad"), element("p", "links")];
    const headings = ["", "Believed", "True", "Error", "Age"].map((text) => element("th", "", text));
    const rows = this.beliefs.map(({ label, unit, cells }) => element("tr", "", element("th", "", `${label} (${unit})`), ...cells));
    return [
      element("p", "note", `${KIND_NAMES[kind]}${rating} at ${busName}, in cluster ${scene.stations.cluster[agent]} `, this.state),
      element("table", "", element("thead", "", element("tr", "", ...headings)), element("tbody", "", ...rows)),
      this.links,
    ];
  }

  /** `frame` is null after a failed power flow. */
  show(step, frame) {
    for (const chart of this.charts) chart.show(step);
    if (this.agent === undefined) return;
    const { scene, run: { frames } } = this;
    for (const { cells, held, truth, age, digits, limits } of this.beliefs) {
      const values = [held[frame], truth[frame]], steps = age?.[frame];
      const texts = [...values, values[0] - values[1]].map((value) => fixed(value, digits));
      texts.push(steps === undefined ? "" : steps < OLDEST_STEPS ? scene.duration(steps) : "no news");
      cells.forEach((cell, at) => setText(cell, texts[at]));
      values.forEach((value, at) => cells[at].classList.toggle("bad", value < limits[0] || value > limits[1]));
    }
    setText(this.state, frame === null ? "" : troubles(frames, frame, this.agent).map((name) => TROUBLES[name]).join(", "));
    const reports = frame === null ? [] : this.incoming.flatMap((link, at) => {
      const silence = frames.links.at(frame, link), state = scene.linkState(link, silence);
      const news = state === DOWN ? (silence === CUT ? "cut off" : "timed out") : scene.duration(silence + scene.links.delay[link]);
      const name = scene.stations.names[scene.links.sender[link]];
      return [at ? ", " : "Age of each neighbour's report: ", element("span", ["", "late", "bad"][state], `${name} (${news})`)];
    });
    this.links.replaceChildren(...reports);
  }
}
