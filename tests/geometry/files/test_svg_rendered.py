"""Random SVG drawings give the shape that resvg, an independent renderer, shows."""

import io
import warnings

import numpy as np
import pytest
import resvg_py
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from ddfem_app import DDFEMWarning
from ddfem_app.geometry import load

PAINTS = ["black", "#c33", "rgb(0,90,200)", "hsl(120,60%,30%)", "currentColor", "inherit"]
PAINTS += ["white", "#fff", "url(#shade)"]
HIDDEN = [("display", "none"), ("visibility", "hidden"), ("visibility", "collapse")]
HIDDEN += [("visibility", "visible"), ("opacity", "0"), ("fill-opacity", "0")]
ALIGNS = {"Min": 0, "Mid": 0.5, "Max": 1}


class Artist:
    """Draws on a page of about 100 × 100 user units."""

    def __init__(self, seed):
        self.rng, self.defs, self.rules = np.random.default_rng(seed), [], []
        self.percent = "%"

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, count, low=0, high=100):
        return " ".join(f"{n:.3f}" for n in self.rng.uniform(low, high, count))

    def lengths(self, keys, low, high):
        units = lambda: self.pick(("", 1), (self.percent, 1), ("px", 1), ("mm", 0.26), ("pt", 0.75))
        pairs = [(key, *units()) for key in keys.split()]
        return " ".join(f'{k}="{self.rng.uniform(low, high) * f:.3f}{u}"' for k, u, f in pairs)

    def define(self, tag, attributes, body):
        self.defs.append(f'<{tag} id="d{len(self.defs)}" {attributes}>{body}</{tag}>')
        return f"#d{len(self.defs) - 1}"

    def path(self):
        steps = []
        for _ in range(self.rng.integers(1, 3)):
            steps.append(f"M{self.numbers(2)}")
            for letter in self.rng.choice(list("LHVCSQTAlhvcsqta"), 4):
                reach = (0, 100) if letter.isupper() else (-30, 30)
                count = {"H": 1, "V": 1, "C": 6, "S": 4, "Q": 4}.get(letter.upper(), 2)
                flags = f"{self.numbers(3, 10, 50)} {self.pick('0 0', '0,1', '10', '1 1')} "
                steps.append(letter + flags * (letter in "Aa") + self.numbers(count, *reach))
            steps.append(self.pick("z", "Z", ""))
        return f'path d="{"".join(steps)}"'

    def shape(self):
        box = lambda: f"rect {self.lengths('x y', 0, 60)} {self.lengths('width height', 15, 50)}"
        return self.pick(
            box,
            lambda: f"{box()} {self.lengths(self.pick('rx', 'ry', 'rx ry'), 2, 30)}",
            lambda: f"circle {self.lengths('cx cy', 20, 80)} {self.lengths('r', 8, 30)}",
            lambda: f"ellipse {self.lengths('cx cy', 20, 80)} {self.lengths('rx ry', 8, 30)}",
            lambda: f'{self.pick("polygon", "polyline")} points="{self.numbers(10)}"',
            self.path,
        )()

    def transform(self):
        steps = [
            f"translate({self.numbers(self.pick(1, 2), -20, 20)})",
            f"scale({self.numbers(self.pick(1, 2), 0.6, 1.3)})",
            f"rotate({self.numbers(1, -180, 180)}, {self.numbers(2, 40, 60)})",
            f"skew{self.pick('X', 'Y')}({self.numbers(1, -20, 20)})",
            f"matrix(-1 {self.numbers(2, -0.2, 0.2)} 1 100 0)",
        ]
        return self.pick("", f'transform="{" ".join(self.rng.choice(steps, self.pick(1, 2)))}"')

    def style(self):
        """Each property as an attribute, in `style`, or in a style sheet."""
        wanted = [("fill", self.pick(*PAINTS)) for _ in range(self.pick(0, 1, 1, 2))]
        wanted += [("fill-rule", self.pick("evenodd", "nonzero"))] * self.pick(0, 1)
        wanted += [self.pick(*HIDDEN)] * (self.rng.random() < 0.15)
        attributes, inline, name = {}, [], f"c{self.rng.integers(10**9)}"
        for key, value in wanted:
            where = self.pick("attribute", "inline", "sheet")
            if where == "attribute":
                attributes[key] = value
            elif where == "inline":
                inline.append(f"{key}: {value}")
            else:
                selector = self.pick(".{}", "svg .{}", "g > .{}", "[class={}]", ".{} rect")
                self.rules.append(f"{selector.format(name)} {{{key}:{value}}}")
        attributes |= {"class": name, "style": ";".join(inline)}
        return " ".join(f'{key}="{value}"' for key, value in attributes.items())

    def window(self, is_shape):
        kind = self.pick("clip", "boxed", "mask", *[None] * 9)
        if kind == "clip":
            rule = self.pick("evenodd", "nonzero")
            body = "".join(f'<{self.shape()} clip-rule="{rule}"/>' for _ in range(self.pick(1, 2)))
            return f'clip-path="url({self.define("clipPath", self.transform(), body)})"'
        if kind == "boxed" and is_shape:  # resvg's box around a turned group is not tight
            disc = f'<circle cx=".4" cy=".5" r="{self.numbers(1, 0.3, 0.6)}"/>'
            units = 'clipPathUnits="objectBoundingBox"'
            return f'clip-path="url({self.define("clipPath", units, disc)})"'
        if kind == "mask":
            body = f'<rect width="90" height="90" fill="white"/><{self.shape()} fill="black"/>'
            region = 'maskUnits="userSpaceOnUse" x="5" y="10" width="80" height="100"'
            return f'mask="url({self.define("mask", region, body)})"'
        return ""

    def viewport(self):
        rule = f"x{self.pick(*ALIGNS)}Y{self.pick(*ALIGNS)} {self.pick('meet', 'slice')}"
        box = f"{self.numbers(2, -10, 10)} {self.numbers(2, 70, 130)}"
        return f'viewBox="{box}" preserveAspectRatio="{self.pick(rule, rule, "none")}"'

    def elements(self, depth):
        return "".join(self.element(depth) for _ in range(self.rng.integers(1, 4)))

    def element(self, depth):
        kind = self.pick("shape", "shape", "g", "use", "symbol", "svg") if depth else "shape"
        place, size = self.lengths("x y", -10, 30), self.lengths("width height", 40, 80)
        if kind == "svg" and self.percent:
            return f"<svg {place} {size} {self.viewport()}>{self.elements(depth - 1)}</svg>"
        if kind == "symbol":  # resvg strays from the standard in its percentages and inner pages
            before, self.percent = self.percent, ""
            target = self.define("symbol", self.viewport(), self.elements(depth - 1))
            self.percent = before
            return f'<use href="{target}" {(place + " " + size).replace("%", "")} {self.style()}/>'
        common = f"{self.style()} {self.transform()} {self.window(kind == 'shape')}"
        if kind == "use":
            target = self.define("g", self.style(), self.elements(depth - 1))
            return f'<use href="{target}" {place} {common}/>'
        if kind == "g":
            return f"<g {common}>{self.elements(depth - 1)}</g>"
        return f"<{self.shape()} {common}/>"


def disagreement(seed, file):
    """How many pixels differ, among those that are clear of any edge."""
    artist = Artist(seed)
    body, box = artist.elements(2), np.round(artist.rng.uniform(-1, 1, 4) * 20 + (0, 0, 110, 110))
    page = artist.rng.integers(150, 250, 2)
    x, y, fit = artist.pick(*ALIGNS), artist.pick(*ALIGNS), artist.pick("meet", "slice")
    text = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{page[0]}" height="{page[1]}" fill="black"'
        f' viewBox="{" ".join(map(str, box))}" preserveAspectRatio="x{x}Y{y} {fit}" color="navy">'
        f"<style>{' '.join(artist.rules)}</style><defs>{''.join(artist.defs)}"
        '<linearGradient id="shade"><stop stop-color="red"/><stop offset="1"/></linearGradient>'
        f'</defs>{body}<circle cx="50" cy="50" r="4"/></svg>'
    )
    png = resvg_py.svg_to_bytes(text, background="white", skip_system_fonts=True, dpi=96)
    shades = np.asarray(Image.open(io.BytesIO(png)).convert("RGB")).min(axis=2)
    file.write_text(text)
    with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
        shape = load(file)
    scale = (min if fit == "meet" else max)(page / box[2:])
    assert shape.units == "px" or abs(float(shape.units.split()[0]) / scale - 1) < 1e-5
    margin = (page - scale * box[2:]) * (ALIGNS[x], ALIGNS[y])
    rows, columns = np.mgrid[0 : page[1] : 2, 0 : page[0] : 2]
    user = box[:2] + (np.stack([columns, rows], axis=-1) + 0.5 - margin) / scale
    r = scale * shape(user * (1, -1) + (0, 2 * box[1] + box[3]))
    is_ink = ndimage.maximum_filter(shades, 3)[::2, ::2] < 128
    is_paper = ndimage.minimum_filter(shades, 3)[::2, ::2] == 255
    return np.count_nonzero(is_ink & (r > 0.5)) + np.count_nonzero(is_paper & (r < -0.5))


@pytest.mark.long
@settings(max_examples=100)
@given(st.integers(0, 2**32))
def test_the_shape_is_what_a_viewer_shows(tmp_path_factory, seed):
    assert disagreement(seed, tmp_path_factory.getbasetemp() / "random.svg") == 0
