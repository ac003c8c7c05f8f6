"""Parses the options of ``bvi-ampl``: those of bvi, and their synonyms in the solver PATH."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from bvi._utils.text_files import read_lines

# Each of these variables overrides those before it.
OPTION_VARIABLES = ("pathampl_options", "path_options", "bvi_options")
# As in PATH, each word of an option's name may be abbreviated to this many letters.
MIN_ABBREVIATION_LENGTH = 3

# A name, optionally followed by "=" or whitespace and a quoted or bare value. A bare token that
# precedes "=" is the next name.
_ASSIGNMENT_PATTERN = re.compile(
    r"""([^\s=]+)(?:\s*=?\s*(?:"([^"]*)"|'([^']*)'|([^\s=]+)(?=\s|$)(?!\s*=)))?"""
)


def _parse_boolean(token: str) -> bool:
    if token.lower() in ("yes", "true", "on"):
        return True
    return token.lower() not in ("no", "false", "off") and int(token) > 0


def _parse_integer(token: str) -> int:
    """Parse an integer, which may be written as a float, such as 1e4."""
    if not (value := float(token)).is_integer():
        raise ValueError(token)
    return int(value)


class AmplOption(NamedTuple):
    """The parser, the help text and the alternative names of an option."""

    parse_value: Callable[[str], object]
    description: str
    synonyms: tuple[str, ...] = ()


OPTIONS = {
    "tol": AmplOption(
        float,
        "the tolerance on each entry of the residual (default 1e-6)",
        ("tolerance", "convergence_tolerance"),
    ),
    "time_limit": AmplOption(float, "the time limit in seconds", ("timelimit",)),
    "max_iter": AmplOption(
        _parse_integer,
        "the iteration limit",
        ("max_iterations", "major_iteration_limit", "cumulative_iteration_limit"),
    ),
    "verbose": AmplOption(
        _parse_boolean,
        "yes prints a line for each iteration",
        ("output", "output_major_iterations", "outlevel", "verbosity"),
    ),
    "threads": AmplOption(_parse_integer, "the number of threads (default: all usable CPUs)"),
    "method": AmplOption(str, "the method, as in bvi.solve (default auto)"),
    "objno": AmplOption(_parse_integer, "the objective to optimize, from 1 (default); 0 is none"),
    "wantsol": AmplOption(_parse_integer, "1 writes the .sol file, as -AMPL does"),
    "optfile": AmplOption(str, "a file of further options, in PATH's format"),
}


def format_option_list() -> str:
    """Return the text that ``bvi-ampl -=`` prints."""
    lines = []
    for name, option in OPTIONS.items():
        synonyms = f"; synonyms: {', '.join(option.synonyms)}" if option.synonyms else ""
        lines.append(f"{name:<11} {option.description}{synonyms}")
    return "\n".join(lines)


def parse_options(tokens: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the values of the known options by name, and the names of the unknown ones.

    The command line `tokens` override the environment, which overrides an option file.
    """
    settings: dict[str, Any] = {}
    ignored_names = []
    first_limit_synonym = None
    for user_name, token in _collect_assignments(tokens):
        if (match := _find_option(user_name)) is None:
            ignored_names.append(user_name)
            continue
        name, synonym = match
        try:
            value: Any = OPTIONS[name].parse_value(token)
        except ValueError, OverflowError:
            raise ValueError(f"the option {user_name} has the invalid value {token!r}") from None
        if name == "max_iter":
            # PATH has several iteration limits, which all apply, so the smallest is used.
            first_limit_synonym = first_limit_synonym or synonym
            if synonym != first_limit_synonym:
                value = min(value, settings[name])
        settings[name] = value
    settings.pop("optfile", None)
    return settings, list(dict.fromkeys(ignored_names))


def _collect_assignments(tokens: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of name and value from all sources, in increasing order of precedence."""
    assignments: list[tuple[str, str]] = []
    for variable in OPTION_VARIABLES:
        assignments += _parse_assignments(os.environ.get(variable, ""))
    # Restore the quotes that the shell removed from a value with spaces.
    quoted_tokens = (re.sub(r"^(\w+=)([^\"=]* [^\"=]*)$", r'\1"\2"', token) for token in tokens)
    assignments += _parse_assignments(" ".join(quoted_tokens))
    # Each file's options are prepended, so the file that is named last has the highest precedence.
    for path in reversed([value for name, value in assignments if name.lower() == "optfile"]):
        lines = (line.text for line in read_lines(path) if line.text.lstrip()[0] not in "*#")
        assignments[:0] = [pair for line in lines for pair in _parse_assignments(line)]
    return assignments


def _parse_assignments(text: str) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each ``name=value`` or ``name value`` in `text`."""
    for name, *value_groups in _ASSIGNMENT_PATTERN.findall(text):
        yield name, "".join(value_groups).rstrip(";")


def _find_option(user_name: str) -> tuple[str, str] | None:
    """Return the key in `OPTIONS` and the name or synonym that `user_name` abbreviates."""
    prefixes = user_name.lower().split("_")
    for name, option in OPTIONS.items():
        for synonym in (name, *option.synonyms):
            words = synonym.split("_")
            if len(words) == len(prefixes) and all(
                map(_is_abbreviation, prefixes, words, strict=True)
            ):
                return name, synonym
    return None


def _is_abbreviation(prefix: str, word: str) -> bool:
    return len(prefix) >= MIN_ABBREVIATION_LENGTH and word.startswith(prefix)
