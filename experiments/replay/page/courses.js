// What the charts show: of the whole feeder, and of a chosen bus. Each function gives subjects for `Chart`.

const LINE_COLOURS = [
  "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b",
  "#e377c2", "#555555", "#a6a61c", "#17becf", "#1b2a6b", "#0f766e",
];

const line = (label, colour, values, width) => ({ label, colour, values, width });

function feederSubjects({ scene, runs }, run) {
  const { course, course: { steps, capacity_kwh } } = run, { colours, branches } = scene;
  const of = (key, scale) => course[key].column(0, scale), available = of("available_kw");
  return [
    {
      title: "Voltage (pu)", steps, digits: 4, limits: scene.limits, tall: true,
      lines: [line("highest", HIGH, of("v_max_pu")), line("lowest", LOW, of("v_min_pu"))],
    },
    {
      title: "Power (kW)", steps, include: [0],
      lines: [
        line("available", SUN, available),
        line("delivered", DELIVERED, of("curtailed_kw").map((curtailed, at) => available[at] - curtailed)),
        capacity_kwh > 0 && line("charging", LOW, of("charging_kw")),
        line("kvar", "#7b8794", of("reactive_kvar"), 1),
      ].filter(Boolean),
    },
    branches?.names.length && {
      title: "Worst loading (%)", steps, limits: [100], include: [0],
      lines: [
        branches.enforced.includes(1) && line("stated ratings", colours.overload, of("max_loading", 100)),
        course.unenforced_loading && line("default ratings", colours.unenforced, of("unenforced_loading", 100)),
      ].filter(Boolean),
    },
    ...deviceSubjects(scene, runs, run, range(scene.devices.length)),
    capacity_kwh > 0 && {
      title: `Charge (% of ${fixed(capacity_kwh)} kWh)`, steps, include: [0, 100],
      lines: [line("stored", colours.battery, of("stored_kwh", 100 / capacity_kwh))],
    },
    (everSeen(scene, runs, LATE) || everSeen(scene, runs, DOWN)) && {
      title: `Links, of ${fixed(scene.links.sender.length / 2)}`, steps: run.steps, whole: true, include: [0],
      lines: [LATE, DOWN].map((state) =>
        line(LINK_STYLES[state].label, LINK_STYLES[state].colour, linkCounts(scene, run).map((counts) => counts[state]))),
    },
  ].filter(Boolean);
}

/** For each frame, how many links are in each state. */
function linkCounts(scene, run) {
  return (run.linkCounts ??= run.steps.map((_, frame) => {
    const states = scene.pairStates(run, frame);
    return [ON_TIME, LATE, DOWN].map((wanted) => states.filter((state) => state === wanted).length);
  }));
}

function everSeen(scene, runs, state) {
  return runs.some((run) => linkCounts(scene, run).some((counts) => counts[state]));
}

/** Of more regulators than there are colours, those that move most. Banks would hide each other, and are summed. */
function deviceSubjects(scene, runs, run, devices) {
  const [regulators, banks] = ["regulator", "capacitor"].map((kind) => devices.filter((at) => scene.devices[at].kind === kind));
  const moves = (device) => sum(runs.map((each) =>
    sum(each.frames.positions.column(device).map((position, at, all) => Math.abs(position - all[Math.max(at - 1, 0)])))));
  const busiest = regulators.map((device) => [moves(device), device]).sort((one, other) => other[0] - one[0])
    .slice(0, LINE_COLOURS.length).map(([, device]) => device).sort((one, other) => one - other);
  const { steps, frames: { positions } } = run, stairs = { steps, whole: true, include: [0, 1] };
  const on = steps.map((_, frame) => sum(banks.map((device) => positions.at(frame, device))));
  return [
    regulators.length && {
      ...stairs, title: busiest.length < regulators.length ? `Taps, the busiest of ${regulators.length}` : "Taps",
      lines: busiest.map((device, at) => line(scene.devices[device].name, LINE_COLOURS[at], positions.column(device))),
    },
    banks.length && { ...stairs, title: "Capacitors", lines: [line("steps in service", LOW, on)] },
  ].filter(Boolean);
}

function busSubjects({ scene, runs }, run, bus) {
  const { steps, frames } = run, colour = (at) => LINE_COLOURS[at % LINE_COLOURS.length];
  const devices = range(scene.devices.length).filter((device) => scene.devices[device].bus === bus);
  return [
    {
      title: "Voltage at the bus (pu)", steps, digits: Math.log10(frames.nodes_pu.perUnit), limits: scene.limits,
      lines: scene.nodesAt[bus].map((node, at) =>
        line(`node ${scene.nodes.number[node]}`, colour(at), frames.nodes_pu.column(node))),
    },
    {
      title: "Loading into the bus (%)", steps, limits: [100], include: [0],
      lines: scene.branchesTo[bus].map((branch, at) =>
        line(scene.branches.names[branch], colour(at), frames.branches.column(branch, 100))),
    },
    ...deviceSubjects(scene, runs, run, devices),
  ].filter(({ lines }) => lines.length);
}
