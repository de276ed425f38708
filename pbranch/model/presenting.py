"""How a value shows itself to data frames, notebooks and the prompt.

They look for methods on the value, but the work belongs to `formats`. So this is the one call up
the layers, and it is bound only when it is made.
"""

from importlib import import_module
from typing import Any, Protocol


class Frame(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def is_frame(source: object) -> bool:
    return hasattr(source, "__arrow_c_stream__") or hasattr(source, "iloc")


def as_text(kind: str, *value: object) -> str:
    return str(getattr(import_module("pbranch.render.reprs"), f"of_{kind}")(*value))


def as_html(kind: str, *value: object) -> str:
    return str(getattr(import_module("pbranch.render.html.notebook"), f"of_{kind}")(*value))


def frames() -> Any:
    return import_module("pbranch.formats.frames.to_frame")
