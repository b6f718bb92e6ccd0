"""The tree of an SVG, checked for size, with the style of each element."""

from __future__ import annotations

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ....errors import InputError
from ..limits import check
from ..reading import Reading
from ..text import decode
from .styles import Style, cascade, computed

_SVG = "{http://www.w3.org/2000/svg}"


def link(value: str) -> str | None:
    """The id in `url(#id)`."""
    found = re.match(r"""\s*url\(\s*["']?[^#)]*#([^"')]*?)\s*["']?\s*\)""", value, re.IGNORECASE)
    return found[1] if found else None


class Document:
    """Elements of SVG's own have bare tags. Those of editors keep their namespaces."""

    def __init__(self, data: bytes, reading: Reading) -> None:
        if data.startswith(b"\x1f\x8b"):
            raise InputError("it is compressed; save it as plain SVG")
        declared = re.search(rb"""encoding=["']([\w-]+)""", data[:200])
        text = decode(data, declared[1].decode() if declared else "cp1252").strip()
        if re.search(r"<!ENTITY[^>]*(SYSTEM|PUBLIC|&)", text):
            raise InputError("it defines nested or external entities; save it as plain SVG")
        self.root = ElementTree.fromstring(re.sub(r"^<\?xml\s[^>]*>", "", text))
        if (tag := self.root.tag.rpartition("}")[2]) != "svg":
            raise InputError(f"its root is <{tag}>, not <svg>; export it again")
        nodes, space = list(self.root.iter()), self.root.tag.removesuffix("svg")
        for node in nodes:
            node.tag = node.tag.removeprefix(space).removeprefix(_SVG)
        self.ids = {node.attrib["id"]: node for node in reversed(nodes) if "id" in node.attrib}
        self._parents = {child: node for node in nodes for child in node}
        self.declared: dict[Element, Style] = {}
        check("elements", self._count(self.root, 0, {}))
        self.declared = cascade(self.root)
        check("elements", self._count(self.root, 0, {}))  # now with its clips and masks
        if re.search(r"<\?xml-stylesheet|@import(?![^;]*font)", text):
            reading.notes.append("its style sheet is another file, which was not read; embed it")

    def target(self, node: Element) -> Element | None:
        """What the element's href points to in this file."""
        href = node.get("href") or node.get("{http://www.w3.org/1999/xlink}href") or ""
        return self.ids.get(href.strip()[1:]) if href.strip().startswith("#") else None

    def linked(self, node: Element, key: str) -> Element | None:
        """The element's clip path or mask."""
        value = self.declared.get(node, {}).get(key)
        return self.ids.get(link(value) or "") if value else None

    def style(self, node: Element) -> Style:
        """The style of an element where it stands, and not where it is used."""
        parent = self._parents.get(node)
        return computed(self.declared[node], {} if parent is None else self.style(parent))

    def _count(self, node: Element, depth: int, known: dict[Element, int]) -> int:
        """The elements there would be with everything that is referred to put in."""
        check("levels of nesting", depth)
        if node not in known:
            used = self.target(node) if node.tag == "use" else None
            others = (*node, used, self.linked(node, "clip-path"), self.linked(node, "mask"))
            known[node] = 1 + sum(self._count(n, depth + 1, known) for n in others if n is not None)
        return known[node]
