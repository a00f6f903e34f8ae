import os
from importlib.util import find_spec
from pathlib import Path

import pytest

OPTIONAL = {
    "stable_baselines3": '-e ".[train]"',
    "torch": '-e ".[train]"',
    "torchrl": '-e ".[marl]"',
    "benchmarl": '-e ".[marl]"',
    "minari": '-e ".[offline]"',
    "supersuit": "supersuit",
}


@pytest.fixture(scope="session")
def public_data():
    """The folder of public feeders. Tests never download: without it they skip, except in CI."""
    folder = os.environ.get("FEEDERGYM_DATA")
    if folder and (Path(folder) / "Version8").is_dir():
        return Path(folder)
    reason = "needs the public feeders: run `feedergym fetch` and set FEEDERGYM_DATA to the folder it prints"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def needs():
    """Skips without these optional libraries, except in CI."""

    def check(*libraries):
        for library in libraries:
            if not os.environ.get("CI") and not find_spec(library):
                pytest.skip(f"needs {library}: pip install {OPTIONAL[library]}")

    check.libraries = tuple(OPTIONAL)
    return check


@pytest.fixture(scope="session")
def training_extra(needs):
    """Skips without Stable-Baselines3, except in CI."""
    needs("stable_baselines3")


@pytest.fixture
def epri_inverter():
    """Makes EPRI's model of an IEEE 1547-2018 inverter, with its time step and changes to its defaults."""
    if not os.environ.get("CI"):
        pytest.importorskip("opender", reason='needs the test extra: pip install -e ".[test]"')
    import opender

    def make(step_s, **settings):
        opender.DER.t_s = step_s
        inverter = opender.DER_PV(opender.DERCommonFileFormat(**settings))

        def step(sun, voltage_pu):
            """P + jQ over the rating."""
            inverter.update_der_input(p_dc_pu=float(sun), v_pu=voltage_pu, f=60)
            return complex(*inverter.run()) / inverter.der_file.NP_VA_MAX

        step.inverter = inverter
        return step

    return make


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("CI"):
        pytest.skip("slow: set CI=true to run it")
