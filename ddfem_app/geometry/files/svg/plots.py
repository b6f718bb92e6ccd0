"""What Matplotlib draws around the data of a plot, known by the ids that it gives its groups."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

_LABELS = re.compile(r"(matplotlib\.axis|text|legend)_\d+")
_AXES = "axis or label of a plot, whose lengths are the figure's and not the data's"


def decoration(root: Element) -> dict[Element, list[str]]:
    """The groups that are no part of the shape, each with what to tell the user of it."""
    found: dict[Element, list[str]] = {}
    for figure in root.findall("g[@id='figure_1']"):
        if figure.find("g[@id='axes_1']") is None:
            continue  # it has no data, so its text is the drawing
        for group in (figure, *(n for n in figure if n.get("id", "").startswith("axes_"))):
            labels = [n for n in group if _LABELS.fullmatch(n.get("id", ""))]
            found |= {label: [_AXES] for label in labels}
            for line in (n for n in group if n.get("id", "").startswith("line2d_")):
                if line.find("path") is not None:  # the markers on a line only show its points
                    found |= {marker: [] for marker in line.iter("use")}
            # Data is clipped to its axes. Their backgrounds and spines are not.
            patches = [n for n in group if re.fullmatch(r"patch_\d+", n.get("id", ""))]
            has_axis = any(n.attrib["id"].startswith("matplotlib") for n in labels)
            for patch in patches if has_axis else patches[: group is figure]:
                if not any("clip-path" in node.attrib for node in patch.iter()):
                    found[patch] = []
    return found
