"""A program written against the release keeps working. `tests/test_docs.py` runs the release's manual."""

import pytest


def test_every_command_keeps_its_flags_defaults_and_choices(store, stored):
    now = store.flags()
    for command, flags in stored("flags.json").items():
        for flag, (default, choices) in flags.items():
            assert now[command][flag][0] == default, (command, flag)
            assert set(now[command][flag][1]) >= set(choices), (command, flag)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_module_imports_and_its_names_keep_their_parameters(store, stored, training_extra):
    for module, names in stored("names.json").items():
        imported = __import__(module, fromlist=list(names))
        for name, released in names.items():
            now = store.parameters(getattr(imported, name))
            assert [each for each in now if each in released] == released, f"{module}.{name}"
