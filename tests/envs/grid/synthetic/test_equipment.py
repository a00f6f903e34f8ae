import numpy as np
import pytest

from feedergym.envs.grid.opendss import context
from feedergym.envs.grid.synthetic.equipment import (
    OVERHEAD,
    SPLIT_PHASE_KVA,
    UNDERGROUND,
    phase_impedance,
    rating_kva,
)


def _opendss_impedance(definitions):
    dss = context.acquire()
    try:
        line = "New Line.x bus1=a bus2=b geometry=g length=1 units=km earthmodel=carson"
        dss.Text.Commands(["Clear", "Set DefaultBaseFrequency=60", "New Circuit.c bus1=a", *definitions])
        dss.Text.Commands([line, "Solve"])
        dss.Lines.Name("x")
        return (np.array(dss.Lines.RMatrix()) + 1j * np.array(dss.Lines.XMatrix())).reshape(3, 3)
    finally:
        context.release(dss)


def test_overhead_impedance_matches_opendss_line_constants():
    expected = _opendss_impedance(
        [
            "New WireData.p rac=0.190 runits=km gmrac=7.437 gmrunits=mm diam=18 radunits=mm",
            "New WireData.n rac=0.368 runits=km gmrac=2.481 gmrunits=mm diam=14 radunits=mm",
            "New LineGeometry.g nconds=4 nphases=3 reduce=yes "
            + " ".join(f"cond={i} wire=p x={x} h=8.53 units=m" for i, x in enumerate((0, 0.76, 2.13), 1))
            + " cond=4 wire=n x=1.22 h=7.32 units=m",
        ]
    )
    np.testing.assert_allclose(phase_impedance(OVERHEAD[3], 3), expected, atol=2e-3)


def test_cable_impedance_matches_opendss_line_constants():
    expected = _opendss_impedance(
        [
            "New CNData.c runits=km radunits=mm gmrunits=mm rac=0.255 gmrac=5.212 diam=14.4 k=13 "
            "rstrand=9.24 gmrstrand=0.634 diastrand=1.63 inslayer=5.6 diains=27 diacable=32.83",
            "New LineGeometry.g nconds=3 nphases=3 reduce=yes "
            + " ".join(f"cond={i + 1} cncable=c x={0.152 * i} h=-1.2 units=m" for i in range(3)),
        ]
    )
    np.testing.assert_allclose(phase_impedance(UNDERGROUND[2], 3), expected, atol=2e-3)


@pytest.mark.parametrize(("load_kva", "expected"), [(1, 10), (21, 25), (22, 37.5), (500, 666)])
def test_transformers_keep_a_margin(load_kva, expected):
    assert rating_kva(load_kva, SPLIT_PHASE_KVA) == expected
