"""Which properties a model gives its PV systems, and the limits that they mean."""

import re
from collections.abc import Collection

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.network import InverterLimits
from feedergym.envs.grid.opendss.context import Context

CONNECTION = frozenset({"bus1", "phases", "conn", "kv", "enabled", "like"})
"""The properties that say where an element is."""

_SWITCHING = frozenset({"%cutin", "%cutout"})
_USED = CONNECTION | _SWITCHING | {
    "pmpp", "kva", "%pmpp", "effcurve", "kvarmax", "kvarmaxabs", "%pminnovars", "%pminkvarmax",
    "varfollowinverter",
}  # fmt: skip


def stated_properties(dss: Context) -> dict[str, str]:
    """The properties that the script has set on the active element: by lower-case name, as OpenDSS spells it.

    OpenDSS marks the power factor as set on every element, so it counts only where it is not the default.
    """
    keys = set(re.findall(r'"(\w+)"\s*:', dss.Element.ToJSON()))
    default_pf = 0.88 if dss.CktElement.Name().lower().startswith("generator.") else 1
    if "PF" in keys and float(dss.Properties.Value("pf")) in (1, default_pf):
        keys.remove("PF")
    names = dss.Element.AllPropertyNames()
    return {name.lower(): name for name in names if name.replace("%", "pct").replace("-", "") in keys}


def unused_properties(stated: dict[str, str]) -> tuple[str, ...]:
    """Those of a PV system's `stated_properties` that have no effect on an agent."""
    return tuple(name for key, name in stated.items() if key not in _USED)


def read_limits(dss: Context, stated: Collection[str]) -> InverterLimits:
    """The active PV system's limits. One that is only OpenDSS's default does not count."""
    name, text = dss.CktElement.Name(), dss.Properties.Value

    def value(key: str) -> float:
        return float(text(key))

    limits, peak_kw, rating_kva = InverterLimits(), value("pmpp"), value("kva")
    if "%pmpp" in stated:
        limits = limits._replace(max_kw=max(value("%pmpp") * peak_kw / 100, 0.0))
    follows = "varfollowinverter" in stated and text("varfollowinverter").lower().startswith(("y", "t"))
    if follows or not _SWITCHING.isdisjoint(stated):
        cut_in, cut_out = (value(key) * rating_kva / 100 for key in ("%cutin", "%cutout"))
        # An inverter that cut in below its cut-out would switch in every step.
        limits = limits._replace(cut_in_kw=max(cut_in, cut_out), cut_out_kw=cut_out, vars_need_power=follows)
    if any(key in stated for key in ("kvarmax", "kvarmaxabs", "%pminnovars", "%pminkvarmax")):
        limits = limits._replace(
            inject_kvar=abs(value("kvarmax")),
            absorb_kvar=abs(value("kvarmaxabs")),
            no_vars_below_kw=max(value("%pminnovars"), 0.0) * peak_kw / 100,
            full_vars_from_kw=max(value("%pminkvarmax"), 0.0) * peak_kw / 100,
        )
    if "effcurve" in stated and (curve := text("effcurve")):
        limits = limits._replace(efficiency=_points(dss, curve, name))
    return limits


def _points(dss: Context, curve: str, user: str) -> tuple[tuple[float, float], ...]:
    dss.XYCurves.Name(curve)
    count = dss.XYCurves.Npts()
    xs, ys = (list(map(float, values))[:count] for values in (dss.XYCurves.XArray(), dss.XYCurves.YArray()))
    if xs != sorted(set(xs)):
        raise FeederError(
            f"XYCurve.{curve}, the EffCurve of {user}, needs x values that rise. Sort its points."
        )
    return tuple(zip(xs, ys, strict=True))
