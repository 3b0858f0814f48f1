"""Frozen records of plain facts, and their stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, Self, get_args, get_type_hints


def stored_as(key: str | None) -> dict[str, str | None]:
    """Metadata for a field that is stored under another name, or with None not at all."""
    return {"key": key}


@dataclass(frozen=True, kw_only=True)
class Record:
    """A frozen dataclass that pickles only its fields. Whatever it caches is computed again."""

    def __reduce__(self) -> tuple[Any, ...]:
        facts = {each.name: vars(self)[each.name] for each in fields(self) if each.init}
        return partial(type(self), **facts), ()

    def stored_fields(self) -> dict[str, Any]:
        """The fields by stored key. A dataclass becomes a dict, so no private class is stored."""
        values = ((key, vars(self)[name], of) for name, key, of in _storage_plan(type(self)))
        return {key: dict(vars(v)) if of and v is not None else v for key, v, of in values}

    @classmethod
    def from_fields(cls, state: Mapping[str, Any], **others: Any) -> Self:
        """Undo `stored_fields`. A key that an older release did not write gets its default."""
        present = ((name, state[key], of) for name, key, of in _storage_plan(cls) if key in state)
        return cls(**{name: of(**v) if of and v else v for name, v, of in present} | others)


def _storage_plan(cls: Any) -> list[tuple[str, str, Any]]:
    """For each stored field: its name, its key, and the dataclass that its annotation names."""
    hints, plan = get_type_hints(cls), []
    for each in fields(cls):
        options = get_args(hints[each.name]) or [hints[each.name]]
        of: Any = next(filter(is_dataclass, options), None)
        # A record within a record stores its own fields.
        if (key := each.metadata.get("key", each.name)) and not (of and issubclass(of, Record)):
            plan.append((each.name, key, of))
    return plan
