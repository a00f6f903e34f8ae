"""The base of every section of a scenario."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Immutable, finite, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Keys that a pickle lacks take their defaults."""
        defaults = {name: key.default for name, key in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})
