"""Run each fuzz target on mutations of its valid sample files."""

import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.fuzz_targets import FUZZ_TARGETS, FuzzTarget

# The mutated inputs per target. `python -m bench.fuzz` is the tool for longer runs.
EXAMPLE_COUNT = 300

# The mutations per input. With few of them, a reader gets past its first checks.
MAX_MUTATION_COUNT = 3

# The length limit, in bytes, of a random replacement.
MAX_REPLACEMENT_SIZE = 8

# Numbers that are out of range for a count, an index or a coefficient, and one that is malformed.
BOUNDARY_NUMBERS = (b"0", b"-1", b"0.5", b"1e308", b"1e999", b"nan", b"inf", b"9" * 20, b"1e")

# A mutation replaces one match of one of these patterns: a number, a word, a line or a byte.
MUTATION_PATTERNS = (rb"-?\d+\.?\d*", rb"[A-Za-z_]+", rb"[^\n]*\n", rb"(?s).")


@st.composite
def mutate_input(draw, corpus):
    """Draw an input from `corpus`, and replace, delete or truncate some of its tokens."""
    data = corpus[draw(st.integers(0, len(corpus) - 1))]
    for _ in range(draw(st.integers(1, MAX_MUTATION_COUNT))):
        matches = list(re.finditer(draw(st.sampled_from(MUTATION_PATTERNS)), data))
        if not matches:
            continue
        spans = st.sampled_from([match.span() for match in matches])
        start, end = draw(spans)
        match draw(st.sampled_from(["number", "copy", "random", "delete", "truncate"])):
            case "number":
                replacement = draw(st.sampled_from(BOUNDARY_NUMBERS))
            case "copy":
                replacement = data[slice(*draw(spans))]
            case "random":
                replacement = draw(st.binary(max_size=MAX_REPLACEMENT_SIZE))
            case "delete":
                replacement = b""
            case "truncate":
                replacement, end = b"", len(data)
        data = data[:start] + replacement + data[end:]
    return data


@pytest.mark.parametrize("name", FUZZ_TARGETS)
def test_reader_accepts_corpus(name, tmp_path):
    target = FUZZ_TARGETS[name]
    corpus = target.load_corpus()
    assert corpus
    for data in corpus:
        assert target.read_input(tmp_path, data) is not None


@pytest.mark.parametrize("name", FUZZ_TARGETS)
def test_reader_raises_only_documented_errors_on_mutated_input(name):
    target = FUZZ_TARGETS[name]

    @settings(max_examples=EXAMPLE_COUNT, derandomize=True, database=None, deadline=None)
    @given(mutate_input(target.load_corpus()))
    def check_mutated_input(data):
        with tempfile.TemporaryDirectory() as directory:
            target.check_input(Path(directory), data)

    check_mutated_input()


@pytest.mark.parametrize(
    ("error", "expected_type"),
    [(ValueError("no file name"), AssertionError), (IndexError("unchecked"), IndexError)],
)
def test_fuzz_target_reports_undocumented_errors(error, expected_type, tmp_path):
    def raise_error(directory, data):
        raise error

    with pytest.raises(expected_type):
        FuzzTarget(raise_error, list).check_input(tmp_path, b"")
