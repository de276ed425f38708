"""The package of an xlsx file: a zip archive of XML files, which are called *parts*.

Parts are found through *relationships*, not by fixed names. `_rels/.rels` names the workbook's
part. If that is `xl/book.xml`, then `xl/_rels/book.xml.rels` names its sheets, styles and strings.
Names are compared whatever their case or kind of slash.
"""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser
from xml.parsers.expat import ExpatError, ParserCreate
from zipfile import ZipFile

from pbranch.errors import InputError

_PIECE = 1 << 14  # bytes that are parsed at a time
_PROLOG = 64  # a part's root element must start within this many pieces
_LONGEST_LISTING = 16 << 20  # bytes in a .rels part, which is read before other limits are checked
_USUAL_WORKBOOK = "xl/workbook.xml"


class Relationship(NamedTuple):
    kind: str  # the last word of its type, such as worksheet
    part: str


class Package:
    """Finds and parses the parts of an xlsx archive."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._members = {_normal(member.filename): member for member in archive.infolist()}

    def __contains__(self, part: str) -> bool:
        return _normal(part) in self._members

    def workbook(self) -> str | None:
        """Return the name of the workbook's part, or None if the archive is not a workbook."""
        related = self.relationships("").values()
        main = next((part for kind, part in related if kind == "officeDocument"), "")
        if main not in self:
            return _USUAL_WORKBOOK if _USUAL_WORKBOOK in self else None
        return main if self._root_name(main) == "workbook" else None

    def relationships(self, part: str) -> dict[str, Relationship]:
        """Return a part's relationships by id. An empty `part` stands for the package itself."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        if listing not in self:
            return {}
        if self._members[_normal(listing)].file_size > _LONGEST_LISTING:
            raise InputError(f"the workbook is damaged: its part {_normal(listing)} is too long")
        found = {}
        for item in self.children(listing):
            target = posixpath.join("/", folder, item.get("Target", "").replace("\\", "/"))
            kind = item.get("Type", "").rpartition("/")[2]
            found[item.get("Id", "")] = Relationship(kind, posixpath.normpath(target))
        return found

    def children(self, part: str, within: str = ".") -> Iterator[Element]:
        """Yield the children of the part's root, or of the element at the path `within` the root.

        Each child is yielded once it is fully parsed, and is then dropped from the tree. So a long
        part takes little memory.
        """
        if self._root_name(part) is None:
            raise InputError(f"the workbook is damaged: its part {_normal(part)} is no XML")
        builder = TreeBuilder()
        document = builder.start("document", {})  # shows the tree while it is being built
        parser = XMLParser(target=builder)
        for piece in self._pieces(part):
            parser.feed(piece)
            if (parent := document.find(f"*/{within}")) is not None:
                yield from parent[:-1]
                del parent[:-1]
        parser.close()
        yield from document.iterfind(f"*/{within}/*")

    def _pieces(self, part: str) -> Iterator[bytes]:
        if part not in self:
            raise InputError(f"the workbook is damaged: it lacks its part {_normal(part)}")
        with self._archive.open(self._members[_normal(part)]) as stream:
            while piece := stream.read(_PIECE):
                yield piece

    def _root_name(self, part: str) -> str | None:
        """Return the name of a part's root element, or None if the part is not XML.

        A DTD is refused, because its entities could expand to any size.
        """

        def refuse(*_: object) -> None:
            raise InputError(f"the workbook has a DTD in {_normal(part)}, which xlsx forbids")

        names: list[str] = []
        parser = ParserCreate()
        parser.StartDoctypeDeclHandler = refuse
        parser.StartElementHandler = lambda name, _: names.append(name)
        with suppress(ExpatError):
            for piece in islice(self._pieces(part), _PROLOG):
                parser.Parse(piece)
                if names:
                    break
        return names[0].rpartition(":")[2] if names else None


def _normal(name: str) -> str:
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()
