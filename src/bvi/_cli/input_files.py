"""Resolves the FILE arguments of ``bvi solve`` to the files of one problem."""

from pathlib import Path
from typing import NamedTuple

from bvi._utils.text_files import COMPRESSION_SIGNATURES

# The suffixes of the three SMPS files, in the order of the arguments of `read_smps`.
SMPS_SUFFIXES = {
    "core": ("cor", "core", "mps", "qps"),
    "time": ("tim", "time"),
    "stoch": ("sto", "stoch", "stoc"),
}


class SmpsFileName(NamedTuple):
    """The lowercase stem of a file name, and the key of `SMPS_SUFFIXES` that its suffix implies."""

    stem: str
    kind: str | None


def get_format_suffix(path: Path) -> str:
    """Return the lowercase suffix that identifies the format, such as "mps" for a.MPS.gz."""
    return _split_file_name(path)[1]


def is_mps_path(path: Path) -> bool:
    return get_format_suffix(path) in ("mps", "qps")


def find_input_files(paths: list[Path]) -> list[Path]:
    """Return the core, time and stoch files of an SMPS problem, or the one file of another."""
    if len(paths) == len(SMPS_SUFFIXES):
        path_by_kind = {_parse_file_name(path).kind: path for path in paths}
        if path_by_kind.keys() != SMPS_SUFFIXES.keys():
            return paths
        return [path_by_kind[kind] for kind in SMPS_SUFFIXES]
    if len(paths) != 1:
        raise ValueError(
            "FILE must be three SMPS files, their common stem, an MPS or .nl file, or a saved "
            f"problem; got {len(paths)} files"
        )
    (path,) = paths
    stem, kind = _parse_file_name(path)
    if kind is None and (path.is_file() or path.suffix.lower() == ".nl"):
        return paths
    # An MPS file is a core file only if its directory has a time or stoch file of the same stem.
    if is_mps_path(path) and not any(
        _parse_file_name(sibling) in ((stem, "time"), (stem, "stoch"))
        for sibling in path.parent.iterdir()
    ):
        return paths
    if path.is_dir():
        return _find_smps_files(path, path, "")
    return _find_smps_files(path, path.parent, stem if kind else path.name.lower())


def _split_file_name(path: Path) -> tuple[str, str]:
    """Return the lowercase stem and suffix, disregarding the suffix of a compression format."""
    stem, _, suffix = path.name.lower().rpartition(".")
    if suffix in COMPRESSION_SIGNATURES:
        stem, _, suffix = stem.rpartition(".")
    return (stem, suffix) if stem else (suffix, "")


def _parse_file_name(path: Path) -> SmpsFileName:
    stem, suffix = _split_file_name(path)
    kinds = (kind for kind, suffixes in SMPS_SUFFIXES.items() if suffix in suffixes)
    return SmpsFileName(stem, next(kinds, None))


def _find_smps_files(argument: Path, directory: Path, stem: str) -> list[Path]:
    """Return the three SMPS files in `directory` with `stem`. An empty `stem` matches any."""
    file_names = {path: _parse_file_name(path) for path in sorted(directory.iterdir())}
    files = []
    for kind, suffixes in SMPS_SUFFIXES.items():
        matches = [
            path
            for path, name in file_names.items()
            if name.kind == kind and stem in ("", name.stem)
        ]
        if len(matches) != 1:
            detail = ", ".join(path.name for path in matches) or f"none ends in .{suffixes[0]}"
            raise ValueError(
                f"{argument} does not match exactly one {kind} file ({detail}); "
                "pass all three SMPS files"
            )
        files += matches
    return files
