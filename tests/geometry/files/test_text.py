"""Short, mostly numeric text keeps its numbers and units in every encoding."""

import pytest

from ddfem_app import InputError
from ddfem_app.geometry.files.reading import decode

UNICODE = ["utf-8", "utf-8-sig", *(f"utf-{n}{end}" for n in (16, 32) for end in ("", "-le", "-be"))]
TEXTS = [
    "0 0\n4 0\n4 2",
    "x (µm),y (µm)\n0,0\n4,0\n4,2\n",
    "Länge;Höhe\n–5;7\n–2;0\n1\xa0200;5\n",
    "723°,396°\n996°,684°\n446°,807°\n",
]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("padding", ["", "\x1a", "\0" * 40], ids=["bare", "DOS", "zeros"])
def test_short_text(encoding, padding):
    for text in TEXTS:
        assert decode((text.replace("\n", "\r\n") + padding).encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_letter_far_down_the_file(encoding):
    text = "1.25,6.5\n" * 50_000 + "7 µm,8 µm\n"
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize(("title", "encoding"), [("Профиль", "cp1251"), ("翼型", "cp932")])
def test_other_code_pages_keep_their_numbers(title, encoding):
    assert decode(f"{title}\n0,0\n4,0\n4,2\n".encode(encoding)).endswith("\n0,0\n4,0\n4,2\n")


def test_bytes_that_are_no_text():
    with pytest.raises(InputError, match="not a text file"):
        decode(bytes(range(256)))
