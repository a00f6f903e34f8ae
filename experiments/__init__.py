"""The command line, run records, the benchmark and the paper's experiments."""

import sys
from importlib.machinery import ModuleSpec
from typing import Any


class _MovedModules:
    """Asks `feedergym.envs.moved` for what is not here. Importing that up front would slow ``--help``."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> ModuleSpec | None:
        if name.rpartition(".")[0] != __name__:
            return None
        from feedergym.envs.moved import Importer

        return Importer.find_spec(name)


sys.meta_path.append(_MovedModules)
