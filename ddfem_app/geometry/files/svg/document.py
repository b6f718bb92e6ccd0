"""The tree of an SVG, checked for size, with the style of each element."""

from __future__ import annotations

import re

from lxml import etree

from ....errors import InputError
from ..limits import check
from ..reading import Reading
from ..text import decode
from .styles import Element, Style, cascade, computed

_SVG = "{http://www.w3.org/2000/svg}"
_INKSCAPE = "{http://www.inkscape.org/namespaces/inkscape}version"
_SIZES = ("width", "height", "r", "rx", "x2")
_PHYSICAL = re.compile(r"\d(mm|cm|in|pt|pc)\b")


def link(value: str) -> str | None:
    """The id in `url(#id)`."""
    found = re.match(r"""\s*url\(\s*["']?[^#)]*#([^"')]*?)\s*["']?\s*\)""", value, re.IGNORECASE)
    return found[1] if found else None


def _parsed(data: bytes) -> Element:
    """The root. Entities that stand for other files are not read, and so are errors."""
    if data.startswith(b"\x1f\x8b"):
        raise InputError("it is compressed; save it as plain SVG")
    declared = re.search(rb"""encoding=["'](?!(?i:utf))([\w-]+)""", data[:200])
    text = decode(data, declared[1].decode() if declared else "cp1252").strip()
    parser = etree.XMLParser(
        resolve_entities="internal", remove_comments=True, huge_tree=True, recover=True
    )
    root = etree.fromstring(re.sub(r"^<\?xml\s[^>]*>", "", text), parser)
    for error in parser.error_log.filter_from_errors():
        if "entity" in error.message.lower():
            raise InputError(f"its entities cannot be read ({error.message}); save it as plain SVG")
        if error.type_name != "WAR_NS_URI":  # stray letters in a namespace do no harm
            raise ValueError(f"line {error.line}: {error.message}")
    return root


class Document:
    """Elements of SVG's own have bare tags. Those of editors keep their namespaces."""

    def __init__(self, data: bytes, reading: Reading) -> None:
        self.root = _parsed(data)
        if (tag := self.root.tag.rpartition("}")[2]) != "svg":
            raise InputError(f"its root is <{tag}>, not <svg>; export it again")
        etree.strip_tags(self.root, etree.PI)
        nodes, space = list(self.root.iter()), self.root.tag.removesuffix("svg")
        for node in nodes:
            node.tag = node.tag.removeprefix(space).removeprefix(_SVG)
        self.ids = {node.attrib["id"]: node for node in reversed(nodes) if "id" in node.attrib}
        self.declared: dict[Element, Style] = {}
        check("elements", self._count(self.root, 0, {}))
        self.declared = cascade(self.root)
        check("elements", self._count(self.root, 0, {}))  # now with its clips and masks
        sheets = self.root.xpath("//style/text()")
        is_linked = self.root.xpath("/processing-instruction('xml-stylesheet')")
        if is_linked or re.search(r"@import(?![^;]*font)", "".join(sheets)):
            reading.notes.append("its style sheet is another file, which was not read; embed it")

    @property
    def pixel(self) -> str:
        """The unit that a pixel is. It has a length only if the file gives sizes in real units."""
        sizes = (style.get(key, "") for style in self.declared.values() for key in _SIZES)
        if not _PHYSICAL.search(" ".join(sizes)):
            return "px"
        is_old_inkscape = re.match(r"0\.(4\d|91)", self.root.get(_INKSCAPE, ""))
        return f"{25.4 / (90 if is_old_inkscape else 96):.6g} × mm"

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
        parent = node.getparent()
        return computed(self.declared[node], {} if parent is None else self.style(parent))

    def _count(self, node: Element, depth: int, known: dict[Element, int]) -> int:
        """The elements there would be with everything that is referred to put in."""
        check("levels of nesting", depth)
        if node not in known:
            used = self.target(node) if node.tag == "use" else None
            others = (*node, used, self.linked(node, "clip-path"), self.linked(node, "mask"))
            known[node] = 1 + sum(self._count(n, depth + 1, known) for n in others if n is not None)
        return known[node]
