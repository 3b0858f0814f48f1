"""Let compiled functions pass a named tuple of arrays as one pointer.

Numba would take the tuple apart at every call, into hundreds of arguments. Generating and
optimising that code took half the time of compiling an engine.
"""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

_Record = TypeVar("_Record")


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        # The record's own name spells out every field's type, and would go into each symbol.
        super().__init__(
            "record_" + hashlib.blake2b(record.name.encode(), digest_size=4).hexdigest()
        )


def is_plain(kind: Any) -> bool:
    """Whether a Numba type is a reference to a record whose class calls itself plain."""
    return isinstance(kind, _Reference) and hasattr(kind.record.instance_class, "is_plain")


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return dict(zip(kind.record.fields, kind.record.types, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _load(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.record.fields.index(name)))
    # A tuple never changes, so the optimiser may move the load out of any loop.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@intrinsic
def _refer(typing_context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(record)(record), generate


# A reference to a record, with the same fields. The function that makes it must read no field, and
# pass it only to `compiled` functions: inlined, their loads could be moved before it is filled.
by_reference = cast(Callable[[_Record], _Record], _refer)
