"""The tree of an SVG, checked for size, and each element's style by the cascade of CSS."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Iterator

import cssselect2
import tinycss2
from lxml import etree
from lxml.etree import _Element as Element
from tinycss2.ast import Node, QualifiedRule
from tinycss2.color4 import parse_color

from ....errors import InputError
from ..reading import Reading, check, decode

Style = dict[str, str]
Colour = tuple[float, float, float, float]
"""Red, green, blue and alpha, from 0 to 1."""

_INHERITED = {
    "clip-rule", "color", "fill", "fill-opacity", "fill-rule", "font-size", "stroke",
    "stroke-dasharray", "stroke-opacity", "stroke-width", "visibility",
}  # fmt: skip
_WORDS = ("clip-rule", "display", "fill-rule", "overflow", "visibility")
_VARIABLE = re.compile(r"var\(\s*(--[\w-]+)\s*(?:,((?:[^()]|\([^()]*\))*))?\)")
_DEFERRED = re.compile(r"var\(|inherit|initial|unset")
_SVG = "{http://www.w3.org/2000/svg}"
_INKSCAPE = "{http://www.inkscape.org/namespaces/inkscape}version"
_SIZES = ("width", "height", "r", "rx", "x2")
_PHYSICAL = re.compile(r"\d(mm|cm|in|pt|pc)\b")


def cascade(root: Element) -> dict[Element, Style]:
    """What each element declares: attributes, under style sheets, under its `style`."""
    sheets = [
        "".join(node.itertext())
        for node in root.iter("style")
        if node.get("type", "text/css") in ("", "text/css") and _is_screen(node.get("media", ""))
    ]
    matched = _matched(root, sheets) if sheets else {}
    declared = {}
    for node in root.iter():
        rules = [*matched.get(node, ()), *_declarations(node.get("style", ""))]
        # A viewer drops a paint that it cannot parse, so the one before holds.
        rules = [rule for rule in rules if _DEFERRED.search(rule[1]) or _is_valid(*rule[:2])]
        rules.sort(key=lambda rule: rule[2])
        declared[node] = dict(node.items()) | {key: value for key, value, _ in rules}
    return declared


def computed(declared: Style, parent: Style) -> Style:
    """An element's style, given its parent's."""
    style = {key: value for key, value in parent.items() if key in _INHERITED or key[:2] == "--"}
    style |= {key: value for key, value in declared.items() if key[:2] == "--"}
    for key, value in declared.items():
        for _ in range(4):
            if "var(" in value and len(value) < 1000:
                value = _VARIABLE.sub(lambda found: style.get(found[1], found[2] or ""), value)
        value = value.strip().lower() if key in _WORDS else value.strip()
        if value == "inherit" and key in parent:
            style[key] = parent[key]
        elif value == "initial":
            style.pop(key, None)
        elif value not in ("", "inherit", "unset") and _is_valid(key, value):
            style[key] = value
    return style


@functools.lru_cache(maxsize=1024)
def colour(text: str) -> Colour | None:
    """None if it is no colour. Only the first word counts, as an ICC colour may follow."""
    words = tinycss2.parse_component_value_list(text.strip())
    if words and words[0].type == "function" and words[0].lower_name == "light-dark":
        words = [word for word in words[0].arguments if word.type != "whitespace"]
    found = parse_color(words[0]) if words else None
    if found is None or isinstance(found, str):
        return None
    if found.space in ("srgb", "hsl", "hwb"):
        values = found.to("srgb").coordinates
    elif found.space in ("lab", "lch", "oklab", "oklch"):  # a grey that is as light will do
        values = [(found.coordinates[0] or 0) / (1 if found.space[0] == "o" else 100)] * 3
    else:
        values = found.coordinates
    red, green, blue = (min(max(value or 0.0, 0.0), 1.0) for value in values)
    return red, green, blue, found.alpha


def opacity(style: Style, key: str) -> float:
    """From 0 to 1."""
    text = style.get(key, "1")
    try:
        return min(max(float(text.rstrip("%")) / (100 if text.endswith("%") else 1), 0.0), 1.0)
    except ValueError:
        return 1.0


def _is_valid(key: str, value: str) -> bool:
    if key not in ("fill", "stroke", "color"):
        return True
    is_word = key != "color" and value.strip().lower().startswith(("none", "url(", "currentcolor"))
    return is_word or colour(value) is not None


@functools.lru_cache(maxsize=1024)
def _declarations(text: str) -> list[tuple[str, str, bool]]:
    """Each one's key, its value, and whether it is important."""
    if not text:
        return []
    return [
        (
            found.name if found.name.startswith("--") else found.lower_name,
            tinycss2.serialize(word for word in found.value if word.type != "comment"),
            found.important,
        )
        for found in tinycss2.parse_blocks_contents(text)
        if found.type == "declaration"
    ]


def _is_screen(media: str) -> bool:
    """Whether a media query holds on a light screen."""
    plain = r"\s*(only\s+)?(all|screen|\(\s*prefers-color-scheme\s*:\s*light\s*\))?\s*"
    return any(re.fullmatch(plain, query) for query in media.lower().split(","))


def _rules(rules: Iterable[Node]) -> Iterator[QualifiedRule]:
    for rule in rules:
        if rule.type == "qualified-rule":
            yield rule
        elif rule.type == "at-rule" and rule.content:
            keyword, query = rule.lower_at_keyword, tinycss2.serialize(rule.prelude)
            if keyword == "layer" or (keyword == "media" and _is_screen(query)):
                yield from _rules(tinycss2.parse_rule_list(rule.content))


def _matched(root: Element, sheets: list[str]) -> dict[Element, list[tuple[str, str, bool]]]:
    """The declarations that the sheets give each element, the strongest last."""
    matcher = cssselect2.Matcher()
    for rule in (rule for sheet in sheets for rule in _rules(tinycss2.parse_stylesheet(sheet))):
        try:
            selectors = cssselect2.compile_selector_list(rule.prelude)
        except cssselect2.SelectorError:
            continue  # as viewers do
        for selector in selectors:
            matcher.add_selector(selector, _declarations(tinycss2.serialize(rule.content)))
    return {
        node.etree_element: [
            found for *_, pseudo, rule in matcher.match(node) if not pseudo for found in rule
        ]
        for node in cssselect2.ElementWrapper.from_xml_root(root).iter_subtree()
    }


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
