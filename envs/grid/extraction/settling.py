"""Brings a model to a steady base case, and records it as commands that bring any engine there."""

import numpy as np

from feedergym.envs.errors import BaseCaseError
from feedergym.envs.grid.extraction.elements import enabled, phasors_v
from feedergym.envs.grid.extraction.loads_and_pv import follows_load_mult
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

_SOLUTION = (
    "Set Mode=Snapshot",
    "Set LoadModel=PowerFlow",
    "Set Tolerance=1e-6",
    "Set MaxIterations=200",
    "Set MaxControlIter=200",
)
_CONTROL_LIMIT_ERROR = 485
_DEAD_V = 1e-3

_DISABLED = {
    ("pvsystem",): "PV systems ({}) become the agents; the base case is without them.",
    ("invcontrol", "expcontrol"): "Inverter controls ({}) are disabled: the controller takes their place.",
    ("fuse", "recloser", "relay", "swtcontrol"): (
        "Protective devices and switch controls ({}) never operate: switches stay as they are."
    ),
    ("storagecontroller", "gendispatcher", "espvlcontrol"): "Dispatch controllers ({}) are disabled.",
}


def hold_steady(dss: Context) -> tuple[list[str], list[str]]:
    """Stop all that acts by itself, bar regulators and capacitors. Returns the commands run, and notes."""
    commands, notes = [], []
    value = dss.Properties.Value
    for _ in enabled(dss, "swtcontrol"):
        if "open" in (value("action").lower(), value("state").lower()):
            commands.append(f"Open {quoted(value('switchedobj'))} {value('switchedterm')}")
    for kinds, note in _DISABLED.items():
        counts = {kind: sum(1 for _ in enabled(dss, kind)) for kind in kinds}
        commands += [f"Disable {kind}.*" for kind, count in counts.items() if count]
        if any(counts.values()):
            notes.append(note.format(sum(counts.values())))
    dss.Text.Commands(commands)
    ran = len(commands)
    if stranded := _without_supply(dss):
        commands += [f"Disable {quoted(element)}" for element in stranded]
        dss.Text.Commands(commands[ran:])
        ran = len(commands)
        notes.append(
            f"Generators and storage without supply ({len(stranded)}, such as {stranded[0]}) are off."
        )
    if generators := list(enabled(dss, "generator")):
        notes.append(f"Generators ({len(generators)}) stay at their set output.")
    if storage := list(enabled(dss, "storage")):
        commands += [f"Edit {quoted(f'Storage.{name}')} DispMode=External" for name in storage]
        notes.append(f"Storage units ({len(storage)}) stay at their present output, or idle.")
    commands += _SOLUTION
    dss.Text.Commands(commands[ran:])
    return commands, notes


def _without_supply(dss: Context) -> list[str]:
    """Generators and storage that no source reaches. They cannot form an island, and have no solution."""
    elements = [f"{kind}.{name}" for kind in ("generator", "storage") for name in enabled(dss, kind)]
    if not elements:
        return []
    buses = []
    for element in elements:
        dss.Circuit.SetActiveElement(element)
        buses.append(dss.CktElement.BusNames()[0].partition(".")[0].lower())
    # They are taken out for the test, since one of them alone on a bus can make the equations singular.
    dss.Text.Commands([f"Disable {quoted(element)}" for element in elements])
    dss.Solution.SolveDirect()
    volts = zip(dss.Circuit.AllNodeNames(), np.abs(phasors_v(dss)), strict=True)
    supplied = {node.rpartition(".")[0] for node, magnitude in volts if not magnitude < _DEAD_V}
    dss.Text.Commands([f"Enable {quoted(element)}" for element in elements])
    return [element for element, bus in zip(elements, buses, strict=True) if bus not in supplied]


def settle(dss: Context, name: str, load_scale: float) -> tuple[list[str], list[str]]:
    """Solve with the controls acting, then freeze them. Returns commands for their positions, and notes.

    The engine keeps the solution, but its loads are as they were.
    """
    load_mult = dss.Solution.LoadMult()
    exempt = []
    more = dss.Loads.First() if load_scale != 1 else 0
    while more:
        if not follows_load_mult(dss):
            exempt.append((dss.Loads.Name(), dss.Loads.kW(), dss.Loads.kvar()))
        more = dss.Loads.Next()

    def scale_loads(scale: float) -> None:
        dss.Solution.LoadMult(load_mult * scale)
        for load, kw, kvar in exempt:
            dss.Text.Command(f"Edit {quoted(f'Load.{load}')} kW={kw * scale!r} kvar={kvar * scale!r}")

    scale_loads(load_scale)
    notes = []
    dss.Text.Command("Set ControlMode=Static")
    try:
        dss.Solution.Solve()
    except dss.DSSException as error:
        if error.args[0] != _CONTROL_LIMIT_ERROR:
            raise
        notes.append(
            "Regulators or capacitors hunt and never settle, so they start where the search left them. "
            "Widen their bands before running with live controls."
        )
        dss.Error.Number()
        dss.Text.Command("Set ControlMode=Off")
        dss.Solution.Solve()
    if not (dss.Solution.Converged() and np.isfinite(phasors_v(dss)).all()):
        raise BaseCaseError(_divergence(dss, name, load_scale))
    commands = [*_positions(dss), "Set ControlMode=Off"]
    scale_loads(1.0)
    return commands, notes


def controlled_transformers(dss: Context) -> dict[tuple[str, int], tuple[int, int]]:
    """The transformers under a regulator control, as (element, tapped winding): (input, output winding)."""
    value = dss.Properties.Value
    controls = [
        (value("transformer").lower().rpartition(".")[2], int(value("tapwinding")), int(value("winding")))
        for _ in enabled(dss, "regcontrol")
    ]
    transformers = set(dss.Transformers.AllNames()) if controls else set()
    return {
        (f"{'Transformer' if name in transformers else 'AutoTrans'}.{name}", tapped): (1 + (held == 1), held)
        for name, tapped, held in controls
    }


def _positions(dss: Context) -> list[str]:
    commands = []
    for element, winding in controlled_transformers(dss):
        if element.startswith("AutoTrans"):
            dss.Text.Command(f"? {element}.taps")
            tap = float(dss.Text.Result().strip("[] ").replace(",", " ").split()[winding - 1])
        else:
            dss.Transformers.Name(element.partition(".")[2])
            dss.Transformers.Wdg(winding)
            tap = dss.Transformers.Tap()
        commands.append(f"Edit {quoted(element)} wdg={winding} tap={tap!r}")
    switched = [dss.Properties.Value("capacitor").rpartition(".")[2] for _ in enabled(dss, "capcontrol")]
    for capacitor in dict.fromkeys(switched):
        dss.Capacitors.Name(capacitor)
        states = " ".join(str(state) for state in dss.Capacitors.States())
        # A capacitor control reads the switch, not the steps, to learn whether its bank is in service.
        switch = "Open" if dss.CktElement.IsOpen(1, 0) else "Close"
        element = quoted(f"Capacitor.{capacitor}")
        commands += [f"{switch} {element} 1", f"Edit {element} states=[{states}]"]
    return commands


def _divergence(dss: Context, name: str, load_scale: float) -> str:
    """Name the nodes that sag most when the loads are impedances, a case that always has a solution."""
    names = np.array(dss.Circuit.AllNodeNames())
    suspects = names[~np.isfinite(phasors_v(dss))][:5].tolist()
    try:
        dss.Text.Commands(["Set ControlMode=Off", "Solve Mode=Direct"])
        loaded = np.abs(phasors_v(dss))
        dss.Text.Commands(["Disable load.*", "Disable generator.*", "Solve Mode=Direct"])
        idle = dict(zip(dss.Circuit.AllNodeNames(), np.abs(phasors_v(dss)), strict=True))
        shares = [
            (volts / idle[node], node)
            for node, volts in zip(names, loaded, strict=True)
            if idle.get(node, 0) > 1
        ]
        worst = sorted(shares, key=lambda pair: -abs(pair[0] - 1))[:5]
        suspects = [f"{node} ({share:.2f} of its no-load voltage)" for share, node in worst] or suspects
    except dss.DSSException:
        pass
    where = f" The nodes that look most wrong are {', '.join(suspects)}." if suspects else ""
    return (
        f"The base case of feeder '{name}' does not converge at {load_scale:g} times its load.{where} "
        "Check the kW and kV of loads and generators there and the impedances and length units of the lines "
        "that feed them, or lower demand.scale in the scenario file that `feedergym inspect` writes."
    )
