"""Brings a model to a steady base case, and records it as commands that bring any engine there."""

import numpy as np

from feedergym.envs.arrays import Floats
from feedergym.envs.errors import BaseCaseError
from feedergym.envs.grid.extraction.elements import enabled, phasors_v
from feedergym.envs.grid.extraction.growth import build_in_growth
from feedergym.envs.grid.extraction.loads_and_pv import follows_load_mult
from feedergym.envs.grid.extraction.positions import (
    PROTECTION,
    SWITCHING,
    moved,
    switched_conductors,
    taps_and_capacitors,
)
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

CONTROL_LIMIT_ERROR = 485
CONTROLS_OFF = -1
ADMITTANCE = 2
SNAPSHOT = ("Set Mode=Snapshot", "Set Tolerance=1e-6", "Set MaxIterations=200")

_SOLUTION = (SNAPSHOT[0], "Set LoadModel=PowerFlow", *SNAPSHOT[1:], "Set MaxControlIter=200")
_DEAD_V = 1e-3
_BY_LEVEL = ("loadlevel", "price")

_DISABLED = {
    ("pvsystem",): "The base case is without the model's PV systems ({}).",
    ("invcontrol", "expcontrol"): "Inverter controls ({}) are disabled: the controller takes their place.",
    SWITCHING: "Protective devices and switch controls ({}) leave switches where the script ends with them.",
    ("storagecontroller", "gendispatcher", "espvlcontrol"): "Dispatch controllers ({}) are disabled.",
}


def hold_steady(dss: Context) -> tuple[list[str], list[str]]:
    """Stop all that acts by itself, bar regulators and capacitors. Returns the commands run, and notes."""
    commands, notes = _as_the_script_ends(dss)
    for kinds, note in _DISABLED.items():
        counts = {kind: sum(1 for _ in enabled(dss, kind)) for kind in kinds}
        commands += [f"Disable {kind}.*" for kind, count in counts.items() if count]
        if any(counts.values()):
            notes.append(note.format(sum(counts.values())))
    dss.Text.Commands(commands)
    ran = len(commands)
    if stranded := without_supply(dss):
        commands += [f"Disable {quoted(element)}" for element in stranded]
        dss.Text.Commands(commands[ran:])
        ran = len(commands)
        notes.append(
            f"Generators and storage without supply ({len(stranded)}, such as {stranded[0]}) are off."
        )
    if generators := list(enabled(dss, "generator")):
        notes.append(f"Generators ({len(generators)}) stay at their set output.")
    if storage := list(enabled(dss, "storage")):
        if any(dss.Properties.Value("dispmode").lower() in _BY_LEVEL for _ in enabled(dss, "storage")):
            commands += ["_InitSnap", "BatchEdit Storage..* DebugTrace=No"]  # Any edit tests the triggers.
        commands += [f"Edit {quoted(f'Storage.{name}')} DispMode=External" for name in storage]
        notes.append(f"Storage units ({len(storage)}) stay at their present output, or idle.")
    if faults := list(enabled(dss, "fault")):
        notes.append(f"Faults that are part of the model ({len(faults)}, such as {faults[0]}) stay on.")
    positions = taps_and_capacitors(dss)
    commands += _SOLUTION
    dss.Text.Commands(commands[ran:])
    dss.CtrlQueue.ClearQueue()  # A control acts on what it has queued even once it is disabled.
    # Setting the mode resets capacitor controls, and their banks with them.
    restoring = moved(taps_and_capacitors(dss), positions)
    dss.Text.Commands(restoring)
    growing, growth_notes = build_in_growth(dss)
    return commands + restoring + growing, notes + growth_notes


def _as_the_script_ends(dss: Context) -> tuple[list[str], list[str]]:
    """Commands that build the last solution options into the elements, since each engine sets its own."""
    commands, notes = [], []
    if int(dss.Solution.ControlMode()) == CONTROLS_OFF and taps_and_capacitors(dss):
        commands += ["Disable RegControl.*", "Disable CapControl.*"]
        notes.append("The script ends with controls turned off, so taps and capacitors stay as they are.")
    if dss.Solution.LoadModel() == ADMITTANCE:
        commands += [f"BatchEdit {kind}..* model=2" for kind in ("Load", "Generator", "Storage")]
        notes.append("The script sets LoadModel=Admittance, so loads and generators are constant impedances.")
        if any(enabled(dss, "storage")):
            commands += _storage_as_admittances(dss)
            notes.append("Under LoadModel=Admittance, OpenDSS runs storage at its rated kW or not at all.")
    if tripped := {
        name: None for (name, *_), is_open in switched_conductors(dss, PROTECTION).items() if is_open
    }:
        notes.append(
            f"The script ends with protected elements open ({len(tripped)}, such as {next(iter(tripped))})."
        )
    if int(dss.Solution.Mode()):
        notes.append(f"The script ends in {dss.Solution.ModeID()} mode. The base case is a snapshot.")
    return commands, notes


def _storage_as_admittances(dss: Context) -> list[str]:
    """Commands that give each unit the power of its admittance, which depends on its state alone."""
    commands = []
    for name in enabled(dss, "storage"):
        state = dss.Properties.Value("state")
        power = "%idlingkW=0" if state.lower() == "idling" else "%charge=100 %discharge=100"
        commands.append(f"Edit {quoted(f'Storage.{name}')} {power} pf=1 state={state}")
    return commands


def without_supply(dss: Context) -> list[str]:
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


def settle(dss: Context, name: str, load_scale: float, levels: Floats | None) -> tuple[list[str], list[str]]:
    """Solve with the controls acting, then freeze them. Returns commands for their positions, and notes.

    The engine keeps the solution, but its loads are as they were.

    Args:
        levels: (loads,) A further multiplier of each load.
    """
    load_mult = dss.Solution.LoadMult()
    singly = []
    if load_scale != 1 or levels is not None:
        for index, load in enumerate(dss.Loads):
            level = 1.0 if levels is None else float(levels[index])
            if (own := level * (1.0 if follows_load_mult(dss) else load_scale)) != 1:
                singly.append((quoted(f"Load.{load.Name()}"), load.kW(), load.kvar(), own))

    def scale_loads(scaled: bool) -> None:
        dss.Solution.LoadMult(load_mult * load_scale if scaled else load_mult)
        for element, kw, kvar, own in singly:
            factor = own if scaled else 1.0
            dss.Text.Command(f"Edit {element} kW={kw * factor!r} kvar={kvar * factor!r}")

    scale_loads(True)
    notes = []
    dss.Text.Command("Set ControlMode=Static")
    try:
        dss.Solution.Solve()
    except dss.DSSException as error:
        if error.args[0] != CONTROL_LIMIT_ERROR:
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
    commands = [*moved({}, taps_and_capacitors(dss)), "Set ControlMode=Off"]
    scale_loads(False)
    return commands, notes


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
