"""Methods that other libraries can be handed as callbacks, even those of an empty mapping."""

from functools import partial
from typing import Any, TypeVar, cast

_Method = TypeVar("_Method")


def plain_callable(method: _Method) -> _Method:
    """Decorate a method so that it is bound with `partial`, and not as a method object.

    SQLAlchemy takes a method whose object is false, as a branch without tables is, for an unbound
    one.
    """
    return cast(_Method, _Binder(method))


class _Binder:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self._function
        bound = partial(self._function, instance)
        bound.__doc__ = self._function.__doc__
        return bound
