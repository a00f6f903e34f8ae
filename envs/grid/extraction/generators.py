"""Generators that stand for solar plants, turned into PV systems."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from feedergym.envs.errors import FeederError, InputError
from feedergym.envs.grid.extraction.elements import enabled
from feedergym.envs.grid.extraction.pv_properties import CONNECTION, stated_properties
from feedergym.envs.grid.extraction.rehearsal import rehearse
from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.opendss.context import Context
from feedergym.envs.grid.script import Script, quoted

_USED = CONNECTION | {"kw", "kva", "mva", "maxkvar", "minkvar"}
_LISTED = 8


def with_generators_as_pv(script: Script, names: Sequence[str], oversize: float) -> Script:
    """The script, ending with a PV system in the place of each named generator, whose kW is its peak.

    Args:
        names: With or without ``Generator.``, in any case. ``*`` stands for any characters.
        oversize: The rating over the peak, of a generator that states no kVA.
    """
    dss = context.acquire()
    try:
        rehearse(dss, script, at_own_load=False)
        chosen = _matching(names, list(enabled(dss, "generator")) if dss.Basic.NumCircuits() else [])
        taken, commands = set(dss.PVsystems.AllNames()), []
        unused: dict[str, str] = {}
        for name in enabled(dss, "generator"):
            if name in chosen:
                stated, new_name = stated_properties(dss), name
                while new_name in taken:
                    new_name += "_generator"
                taken.add(new_name)
                commands += [
                    f"Disable {quoted(f'Generator.{name}')}",
                    f"New {quoted(f'PVSystem.{new_name}')} {_properties(dss, stated, oversize)}",
                ]
                unused |= {key: spelt for key, spelt in stated.items() if key not in _USED}
    except dss.DSSException as error:
        raise FeederError(f"OpenDSS cannot run feeder '{script.name}': {error.args[-1]}") from None
    finally:
        context.release(dss)
    note = f"Generators in solar.generators ({len(chosen)}) are run as PV systems, with their kW as the peak."
    if unused:
        note += f" These of their properties are set and not used: {', '.join(unused.values())}."
    return replace(script.extended(*commands), notes=(*script.notes, note))


def _matching(names: Sequence[str], generators: list[str]) -> set[str]:
    chosen: set[str] = set()
    for name in names:
        pattern = name.lower().removeprefix("generator.").replace("[", "[[]")
        found = [generator for generator in generators if fnmatchcase(generator, pattern)]
        if not found:
            listed = ", ".join(generators[:_LISTED]) + ", ..." * (len(generators) > _LISTED)
            fix = f"It has {listed}." if generators else "It has none: leave the key out."
            raise InputError(f"solar.generators: the model has no generator {name!r} in service. {fix}")
        chosen.update(found)
    return chosen


def _properties(dss: Context, stated: dict[str, str], oversize: float) -> str:
    """The active generator, as the properties of a PV system."""
    element, text = dss.CktElement, dss.Properties.Value
    peak_kw = float(text("kw"))
    if peak_kw <= 0:
        raise InputError(
            f"solar.generators: {element.Name()} has kW={peak_kw:g}, which would be the plant's peak. "
            "Set it in feeder.commands, or leave the generator out."
        )
    rating_kva = float(text("kva")) if stated.keys() & {"kva", "mva"} else oversize * peak_kw
    properties = (
        f"phases={element.NumPhases()} conn={text('conn')} bus1={quoted(element.BusNames()[0])} "
        f"kV={text('kv')} Pmpp={peak_kw!r} kVA={rating_kva!r}"
    )
    if stated.keys() & {"maxkvar", "minkvar"}:
        inject = max(float(text("maxkvar")), 0.0) if "maxkvar" in stated else rating_kva
        absorb = max(-float(text("minkvar")), 0.0) if "minkvar" in stated else rating_kva
        properties += f" kvarMax={inject!r} kvarMaxAbs={absorb!r}"
    return properties
