"""What a circuit's controls can move, read as commands that put each thing where it now stands."""

from feedergym.envs.grid.extraction.elements import enabled
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import quoted

Positions = dict[str, tuple[str, ...]]
"""Commands, by the thing that they place."""

PROTECTION = ("fuse", "recloser", "relay")
SWITCHING = (*PROTECTION, "swtcontrol")


def moved(before: Positions, after: Positions) -> list[str]:
    """The commands that take a circuit from some positions to others."""
    return [each for thing, commands in after.items() if commands != before.get(thing) for each in commands]


def controlled_transformers(
    dss: Context, disabled_too: bool = False
) -> dict[tuple[str, int], tuple[int, int]]:
    """The transformers under a regulator control, as (element, tapped winding): (input, output winding)."""
    value = dss.Properties.Value
    controls = [
        (value("transformer").lower().rpartition(".")[2], int(value("tapwinding")), int(value("winding")))
        for _ in enabled(dss, "regcontrol", disabled_too)
    ]
    transformers = set(dss.Transformers.AllNames()) if controls else set()
    return {
        (f"{'Transformer' if name in transformers else 'AutoTrans'}.{name}", tapped): (1 + (held == 1), held)
        for name, tapped, held in controls
    }


def taps_and_capacitors(dss: Context, disabled_too: bool = False) -> Positions:
    """The taps and capacitors that have a control, which must be enabled unless `disabled_too`."""
    positions: Positions = {}
    for element, winding in controlled_transformers(dss, disabled_too):
        if element.startswith("AutoTrans"):
            dss.Text.Command(f"? {element}.taps")
            tap = float(dss.Text.Result().strip("[] ").replace(",", " ").split()[winding - 1])
        else:
            dss.Transformers.Name(element.partition(".")[2])
            dss.Transformers.Wdg(winding)
            tap = dss.Transformers.Tap()
        positions[f"{element} {winding}"] = (f"Edit {quoted(element)} wdg={winding} tap={tap!r}",)
    for capacitor in [
        dss.Properties.Value("capacitor").rpartition(".")[2] for _ in enabled(dss, "capcontrol", disabled_too)
    ]:
        dss.Capacitors.Name(capacitor)
        states = " ".join(str(state) for state in dss.Capacitors.States())
        # A capacitor control reads the switch, not the steps, to learn whether its bank is in service.
        switch = "Open" if dss.CktElement.IsOpen(1, 0) else "Close"
        element = quoted(f"Capacitor.{capacitor}")
        positions[element] = (f"{switch} {element} 1", f"Edit {element} states=[{states}]")
    return positions


def switches_and_outputs(dss: Context) -> Positions:
    """Switch controls, the terminals that they and protection operate, storage and dispatched generators."""
    positions = _properties(dss, "swtcontrol", "state")
    for (element, terminal, phase), is_open in switched_conductors(dss, SWITCHING).items():
        conductor = f"{quoted(element)} {terminal} {phase}"
        positions[conductor] = (f"{'Open' if is_open else 'Close'} {conductor}",)
    positions |= _properties(dss, "storage", "kwhstored", "%charge", "%discharge", "state")
    if any(enabled(dss, "gendispatcher")):
        positions |= _properties(dss, "generator", "kw", "pf")
    return positions


def switched_conductors(dss: Context, kinds: tuple[str, ...]) -> dict[tuple[str, int, int], bool]:
    """Whether each (element, terminal, phase) that these classes of control operate is open."""
    value, element = dss.Properties.Value, dss.CktElement
    switched = [(value("switchedobj"), int(value("switchedterm"))) for k in kinds for _ in enabled(dss, k)]
    return {
        (name, terminal, phase): element.IsOpen(terminal, phase)
        for name, terminal in switched
        if dss.Circuit.SetActiveElement(name) >= 0
        for phase in range(1, element.NumPhases() + 1)
    }


def _properties(dss: Context, kind: str, *keys: str) -> Positions:
    positions: Positions = {}
    for name in enabled(dss, kind):
        element = quoted(f"{kind}.{name}")
        positions[element] = (" ".join(["Edit", element, *(f"{k}={dss.Properties.Value(k)}" for k in keys)]),)
    return positions
