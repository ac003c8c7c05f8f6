"""The lines of MPS and SMPS files, as the compiled tokenizer splits them."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from bvi._native import core
from bvi._utils.text_files import Line, PathLike, read_text


class Record(NamedTuple):
    """A tokenized line: the header of `section`, or one of its entries."""

    line: Line
    section: str
    tokens: list[str]
    is_header: bool
    # True if the line is indented, begins with an asterisk and contains no number.
    may_be_comment: bool

    def validate_token_count(self, counts: Collection[int], layout: str) -> None:
        """Raise ValueError, which states the expected `layout`, unless the count is in `counts`."""
        if len(self.tokens) not in counts:
            raise self.line.create_error(f"expected {layout}, got {self.line.text.strip()!r}")


class MpsSource(NamedTuple):
    """The text of a file, and the format in which it is to be parsed."""

    path: PathLike
    text: str
    is_fixed_format: bool

    def create_error(self, line_number: int, message: str) -> ValueError:
        """Return the error for a line. The arguments are those of the compiled parser's errors."""
        return Line(self.path, line_number, "").create_error(message)

    def iter_records(self, sections: Sequence[str]) -> Iterator[Record]:
        """Yield the records before ENDATA. `sections` lists the valid section names."""
        tokenizer = core.MpsTokenizer(self.text, sections, self.is_fixed_format)
        try:
            for number, text, section, tokens, is_header, may_be_comment in tokenizer:
                line = Line(self.path, number, text)
                yield Record(line, section, tokens, is_header, may_be_comment)
        except ValueError as error:
            raise self.create_error(*error.args) from None


def parse_free_or_fixed[T](path: PathLike, parse: Callable[[MpsSource], T]) -> T:
    """Call `parse` on the file at `path` in free format and, if that fails, in fixed format.

    Free format covers every file except fixed-format files with spaces in their names. If both
    fail, the error that is further into the file identifies the format, and is the one raised.
    """
    # Word processors and web pages replace spaces with no-break spaces.
    text = read_text(path).replace("\xa0", " ")
    errors = []
    for is_fixed_format in (False, True):
        try:
            return parse(MpsSource(path, text, is_fixed_format))
        except ValueError as error:
            errors.append(error)
    raise max(errors, key=lambda error: getattr(error, "line_number", math.inf))
