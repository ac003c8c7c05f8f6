"""Fuzz targets for the file readers, which Hypothesis and atheris both drive.

A target takes one byte string, writes it to files and reads them. For invalid input, the reader
must raise `MemoryError`, or a `ValueError` that names the file. Any other exception is a bug.
"""

import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

import bvi
from bvi import examples

SAMPLE_DIRECTORY = Path(__file__).resolve().parents[1] / "files"

# Separates the files, or the archive members, of one input.
FILE_SEPARATOR = b"\n%%\n"

# The first bytes of a ZIP archive.
ZIP_SIGNATURE = b"PK"

# Stoch files for the sample SMPS problem, with the section types that shop.sto does not use.
EXTRA_STOCH_FILES = (
    b"STOCH\nBLOCKS DISCRETE\n BL B LATER 1\n RHS DEMAND 1 STOCK 2\n UP BND RUSH 9\nENDATA",
    b"STOCH\nSCENARIOS\n SC A ROOT .5 LATER\n RUSH COST 8\n SC B A .5 LATER\n RHS STOCK 1\nENDATA",
)

# Files with the sections, the format and the column names that the samples do not use.
EXTRA_MPS_FILES = (
    b"OBJSENSE MAX\nOBJNAME\n c\nROWS\n N c\n E r\nCOLUMNS\n M 'MARKER' 'INTORG'\n x c 1 r 2\n"
    b" M 'MARKER' 'INTEND'\n y r 1\nRHS\n *RHS* r 1\nRANGES\n r -2\nBOUNDS\n MI b y\n"
    b"QUADOBJ\n x x -2 y 1\n y y -3\nENDATA\n",
    b"ROWS\n N  c\nCOLUMNS\n    x y       c         1\n"
    b"QMATRIX\n    x y       x y       2\nENDATA\n",
)
EXTRA_SERIES_FILES = (
    b"Load A (GW);Load B;Total load;Load B forecast;Wind B %;Wind A\n"
    b";MW;MW;;;kW\n1;2,5;1002,5;3;4;5\n",
)


class FuzzTarget(NamedTuple):
    """A reader under test.

    `read_input(directory, data)` writes `data` to files in `directory` and reads them.
    `load_corpus()` returns valid inputs, for a fuzzer to mutate.
    """

    read_input: Callable[[Path, bytes], object]
    load_corpus: Callable[[], list[bytes]]

    def check_input(self, directory: Path, data: bytes) -> None:
        """Assert that the reader accepts `data`, or rejects it in a documented way."""
        try:
            with warnings.catch_warnings(action="ignore"):
                self.read_input(directory, data)
        except MemoryError:
            pass
        except ValueError as error:
            if str(directory) not in str(error):
                raise AssertionError(f"the message does not name the file: {error}") from error


def _read_text_files(
    reader: Callable[..., object], file_names: tuple[str, ...], directory: Path, data: bytes
) -> object:
    """Split `data` into the files `file_names` and call `reader`. Missing parts are empty."""
    paths = [directory / Path(name).name for name in file_names]
    contents = chain(data.split(FILE_SEPARATOR), repeat(b""))
    for path, content in zip(paths, contents, strict=False):
        path.write_bytes(content)
    return reader(*paths)


def _load_text_corpus(file_names: tuple[str, ...], alternatives: tuple[bytes, ...]) -> list[bytes]:
    """Return the sample files as one input, then with each of `alternatives` as the last file."""
    *leading_files, last_file = ((SAMPLE_DIRECTORY / name).read_bytes() for name in file_names)
    return [FILE_SEPARATOR.join([*leading_files, last]) for last in (last_file, *alternatives)]


def _build_text_target(
    reader: Callable[..., object], file_names: tuple[str, ...], alternatives: tuple[bytes, ...] = ()
) -> FuzzTarget:
    return FuzzTarget(
        partial(_read_text_files, reader, file_names),
        partial(_load_text_corpus, file_names, alternatives),
    )


def _read_saved_file(directory: Path, data: bytes) -> object:
    """Load `data`, which is a ZIP archive, or the archive's arrays followed by its manifest.

    The second form is written with valid checksums, so that its mutations reach the decoders.
    """
    path = directory / "saved"
    if data.startswith(ZIP_SIGNATURE):
        path.write_bytes(data)
    else:
        *arrays, manifest = data.split(FILE_SEPARATOR)
        with zipfile.ZipFile(path, "w") as archive:
            for index, array in enumerate(arrays):
                archive.writestr(f"{index}.npy", array)
            archive.writestr("bvi.json", manifest)
    return bvi.load(path)


def _load_saved_corpus() -> list[bytes]:
    """Return each saved problem and result in both forms that `_read_saved_file` accepts."""
    corpus = []
    for path in sorted(SAMPLE_DIRECTORY.glob("version-*/*.bvi")):
        if path.stem.endswith("checkpoint"):  # `bvi.load` rejects a checkpoint before decoding it.
            continue
        with zipfile.ZipFile(path) as archive:
            corpus.append(FILE_SEPARATOR.join(map(archive.read, archive.namelist())))
        corpus.append(path.read_bytes())
    return corpus


FUZZ_TARGETS = {
    "mps": _build_text_target(
        partial(bvi.read_mps, relax_integers=True), ("mps/bakery.mps",), EXTRA_MPS_FILES
    ),
    "smps": _build_text_target(
        bvi.read_smps, ("shop.cor", "shop.tim", "shop.sto"), EXTRA_STOCH_FILES
    ),
    "tntp": _build_text_target(examples.read_tntp, ("town_net.tntp", "town_trips.tntp")),
    "nl": _build_text_target(bvi.read_nl, ("market.nl",)),
    "series": _build_text_target(examples.read_series, ("hours.csv",), EXTRA_SERIES_FILES),
    "saved": FuzzTarget(_read_saved_file, _load_saved_corpus),
}
