"""What a controller knows, or knew in training, that no agent can."""

from typing import NamedTuple

from feedergym.baselines.learned import POLICY_FILE, SHIPPED, load_policy
from feedergym.experiments.episodes.find_controller import ORACLES
from feedergym.experiments.records.episode_record import CONTROLLER, Record


class Privilege(NamedTuple):
    """The mark beside a controller's name, and the heading and the text of its footnote."""

    mark: str
    kind: str
    what: str


_ORACLE = Privilege("‡", "Sees the truth as it acts", "a yardstick, and not a controller that could be built")


def privilege_of(record: Record) -> Privilege | None:
    """That of a record's controller. Of a user's own code nothing is known."""
    name, weights = record.key[1], record.folder / CONTROLLER / POLICY_FILE
    if name in ORACLES:
        return _ORACLE
    source = weights if weights.is_file() else name if name in SHIPPED else None
    used = load_policy(source).privileged if source else None
    return Privilege("†", "Trained with privileged information", used) if used else None
