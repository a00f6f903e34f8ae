"""The experiments of Xu and Qu's paper. Each is a module whose ``run()`` returns its `Findings`."""

from typing import NamedTuple


class Experiment(NamedTuple):
    """What an experiment shows, and the public feeders that it needs."""

    description: str
    feeders: tuple[str, ...]


EXPERIMENTS = {
    "penetration": Experiment("the extremes of IEEE 8500 against penetration", ("ieee8500",)),
    "sensitivity": Experiment(
        "the branch model, both lemmas, and the sensitivities of EPRI Ckt5",
        ("ckt5", "ieee13", "ieee34", "ieee37", "ieee123", "ieee8500", "eulv", "ckt24"),
    ),
    "inference": Experiment("voltage inference on IEEE 123 and IEEE 8500", ("ieee123", "ieee8500")),
    "ieee8500": Experiment("the step test of IEEE 8500", ("ieee8500",)),
    "metro100k": Experiment("the step test of the 100,000-node system, and its cost", ()),
}
