"""The reader of AMPL's .nl files, in the text and binary formats."""

import struct

import numpy as np
import pytest

import bvi

NL_HEADER = """g3 1 1 0
 {n} {n} 0 0 0
 1 0 {n} 1 1 0
 0 0
 1 0 0
 0 0 0 1
 0 0 0 0 0
 {n} 0
 0 0
 0 0 0 0 0
"""
# Three complementarity conditions, one for each type of bound:
# x0 in [-1, 2] _|_ x0^3 - 27,   x1 >= 1 _|_ x1 + 5,   x2 <= 4 _|_ x2 - 3.
NL_TEXT = NL_HEADER.format(n=3) + (
    "C0|o0|o5|v0|n3|n-27|C1|n5|C2|n-3|x1|0 1|r|5 3 1|5 1 2|5 2 3|b|0 -1 2|2 1|1 4|k2|1|2|"
    "J0 1|0 0|J1 1|1 1|J2 1|2 1|"
).replace("|", "\n")


def build_binary_nl(byte_order):
    """Return `NL_TEXT` in binary: one byte for a key, four for an integer, eight for a float."""
    tokens = [
        *(b"C", 0, b"o", 0, b"o", 5, b"v", 0, b"n", 3.0, b"n", -27.0),
        *(b"C", 1, b"n", 5.0, b"C", 2, b"l", -3, b"x", 1, 0, 1.0),
        *(b"r5", 3, 1, b"5", 1, 2, b"5", 2, 3, b"b0", -1.0, 2.0, b"2", 1.0, b"1", 4.0),
        *(b"k", 2, 1, 2, b"J", 0, 1, 0, 0.0, b"J", 1, 1, 1, 1.0, b"J", 2, 1, 2, 1.0),
    ]
    arithmetic_line = " 0 0 1 1" if byte_order == "<" else " 0 0 2 1"
    header = NL_HEADER.format(n=3).replace("g3", "b3").replace(" 0 0 0 1", arithmetic_line)
    format_codes = {int: "i", float: "d"}
    return header.encode() + b"".join(
        token
        if isinstance(token, bytes)
        else struct.pack(byte_order + format_codes[type(token)], token)
        for token in tokens
    )


@pytest.fixture
def read_nl_content(tmp_path):
    """Return a function that writes text or bytes to m.nl, and reads the problem from it."""

    def write_and_read(content):
        (tmp_path / "m.nl").write_bytes(content.encode() if isinstance(content, str) else content)
        return bvi.read_nl(tmp_path / "m.nl")

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        NL_TEXT,
        NL_TEXT.replace("\n", "\r\n"),
        NL_TEXT.encode("utf-16"),
        build_binary_nl("<"),
        build_binary_nl(">"),
    ],
    ids=["text", "crlf", "utf-16", "little-endian", "big-endian"],
)
def test_read_nl_reads_every_bound_type(read_nl_content, content):
    np.testing.assert_allclose(bvi.solve(read_nl_content(content)).x, [2, 1, 3], atol=1e-6)


@pytest.mark.parametrize(
    "expression",
    ["o16\n" * 200_000 + "v0\n", "o54\n200000\n" + "o2\nn5e-6\nv0\n" * 200_000],
    ids=["deep", "long"],
)
def test_read_nl_reads_large_expression(read_nl_content, expression):
    text = NL_HEADER.format(n=1) + f"C0\no0\nn-2\n{expression}r\n5 1 1\nb\n2 0\nk0\nJ0 1\n0 0\n"
    assert bvi.solve(read_nl_content(text)).x == pytest.approx([2], abs=1e-5)


@pytest.mark.parametrize(
    "content", [NL_TEXT.encode(), build_binary_nl("<")], ids=["text", "binary"]
)
def test_read_nl_rejects_truncated_file(read_nl_content, content):
    for length in range(len(content) - 1):
        with pytest.raises(ValueError, match=r"m\.nl"):
            read_nl_content(content[:length])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 3 3 0 0 0", " 2000000000 2000000000 0 0 0", "claims 2000000000 variables"),
        ("o5\n", "o54\n1999999999\n", "line 1"),
        ("v0", "v9", "line 14"),
        ("n-27", "nabc", "line 16"),
        ("o5\nv0\nn3", "o13\nv0", "floor"),
    ],
)
def test_read_nl_error_locates_invalid_input(read_nl_content, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_nl_content(NL_TEXT.replace(old, new))
