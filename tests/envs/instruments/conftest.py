import pytest

from feedergym.envs.scenarios import load_scenario

MODEL = """
New Circuit.forked basekv=12.47 pu=1.0 bus1=source r1=0.1 x1=0.4 r0=0.1 x0=0.4
New LineCode.rated r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km normamps=100
New LineCode.silent r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km
New Line.trunk bus1=source bus2=a linecode=rated length=1 units=km normamps=200
New Line.first bus1=a bus2=b linecode=silent length=1 units=km
New Transformer.reg phases=3 buses=[b c] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=121 band=3 ptratio=60 ctprim=200 r=2 x=4 delay=45
New Line.second bus1=c bus2=d linecode=rated length=2 units=km normamps=60
New Line.third bus1=d bus2=e linecode=rated length=1 units=km
New Line.side bus1=a bus2=f linecode=rated length=1 units=km normamps=20
New Load.e bus1=e kv=12.47 kw=300 kvar=100 model=5
New Load.f bus1=f kv=12.47 kw=500 kvar=100 model=5
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def forked(tmp_path):
    """Makes a scenario with a plant beyond a regulator, and a small one on an overloaded side line."""

    def make(*commands, variants="", **changes):
        (tmp_path / "forked.dss").write_text("\n".join([MODEL, *commands]))
        sites = [{"name": "far", "bus": "e", "peak_kw": 2000}, {"name": "side", "bus": "f", "peak_kw": 20}]
        settings = {
            "environment_version": 1,
            "step_s": 30.0,
            "steps": 40,
            "solar": {"sites": sites},
            "sun": {"source": "constant"},
            "communication": {"clusters": [["a"], ["d"], ["e"]]},
        }
        return load_scenario(f"{tmp_path / 'forked.dss'}{variants}", **settings | changes)

    return make
