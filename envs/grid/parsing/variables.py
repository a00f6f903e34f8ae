"""A script's ``@variables``. They are replaced here, so that no value reaches the engine unseen."""

import re

from feedergym.envs.errors import FeederError
from feedergym.envs.grid.parsing.lexer import Parameter, enclosed

_VARIABLE = re.compile(r"""(?<![^\s,=("'\[{])@[^\s,=.^!/\\()\[\]{}"']+""")
_MAX_CHARACTERS = 1_000_000


class Variables:
    """The variables defined so far.

    As in OpenDSS, ``var @b=@a`` copies a value, and ``var @b=(@a 2 *)`` is worked out at each use.

    Attributes:
        values: By lower-case name.
    """

    def __init__(self) -> None:
        self.values: dict[str, str] = {}

    def define(self, name: str, value: str) -> None:
        """Set a variable, from its value as the script writes it."""
        name, is_formula = name.lower(), " " in value

        def now_or_later(match: re.Match[str]) -> str:
            used = match[0].lower()
            known = self.values.get(used, match[0])
            return match[0] if is_formula and used != name and "@" not in known else known

        self.values[name] = _bounded(_VARIABLE.sub(now_or_later, value))

    def substitute(self, parameter: Parameter) -> Parameter:
        """The parameter with each defined variable replaced by its value."""
        if "@" not in parameter.text:
            return parameter
        text = parameter.text
        for _ in range(2):  # A formula, and then the variables in it.
            text = _bounded(_VARIABLE.sub(lambda match: self.values.get(match[0].lower(), match[0]), text))
        return Parameter(parameter.name, enclosed(text) if parameter.text == parameter.value else text)


def _bounded(text: str) -> str:
    if len(text) > _MAX_CHARACTERS:
        raise FeederError(
            f"a variable is over the limit of {_MAX_CHARACTERS:,} characters. Write its value in place."
        )
    return text
