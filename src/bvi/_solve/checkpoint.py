"""Checkpoint files, which store the best point of a long solve so that it can be resumed."""

import errno
import os
import warnings
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from bvi._methods.solve_state import SolveState
from bvi._problems.fingerprint import (
    FunctionSample,
    compute_data_digest,
    compute_settings_digest,
    probe_functions,
    sample_functions_near,
    sample_nonlinear_terms,
)
from bvi._problems.point import Point, Subgradients
from bvi._problems.problem import Problem
from bvi._status import Iteration
from bvi._utils.archive import (
    IncompatibleFileError,
    StoredArray,
    open_archive,
    write_archive,
)
from bvi._utils.arrays import Array
from bvi._utils.text_files import PathLike
from bvi._utils.validation import validate_positive_number

# Before this format version, the digest of a `Model` was of data that is now derived differently.
DERIVED_DIGEST_VERSION = 3
# Before this one, a fingerprint omitted resolvents, and had one sample of each other function.
FULL_FINGERPRINT_VERSION = 4
# Before this one, the norms of a `Model` had no auxiliary variables.
NORM_VARIABLES_VERSION = 5
# Appended to the path of an earlier checkpoint that cannot be verified, to name its continuation.
CONTINUATION_SUFFIX = ".continued"

# The inode and the modification time of a file, or None if it does not exist.
type FileSignature = tuple[int, int] | None


@dataclass(frozen=True)
class Checkpoint:
    """The file in which `solve` saves its best point, and how often it does so.

    The file is also written when the solve ends. If it exists when a solve starts, the solve
    resumes from it, and raises ValueError if it belongs to a different problem. Each write is
    atomic, so a crash or a full disk leaves the previous version.

    A file of format version 3 or earlier does not identify a problem with functions or risk
    measures. The solve resumes from it, leaves it unchanged, and writes ``<path>.continued``.

    Parameters
    ----------
    path : str or os.PathLike
        The file. Under MPI, rank k uses its own file, ``<path>.rank<k>``.
    every : float, default 60
        The minimum time between writes, in seconds. With 0, it is written after every iteration.

    Raises
    ------
    ValueError
        If `path` is not a path, or if `every` is negative.

    Examples
    --------
    >>> import tempfile
    >>> import bvi
    >>> problem = bvi.VI(bvi.Affine([[1.0]], [-2.0]), bounds=(0, None))
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     checkpoint = bvi.Checkpoint(f"{directory}/run.bvi", every=10)
    ...     first = bvi.solve(problem, checkpoint=checkpoint)
    ...     resumed = bvi.solve(problem, checkpoint=checkpoint)
    >>> resumed.success, resumed.iterations
    (True, 0)
    """

    path: PathLike
    every: float = 60.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, (str, os.PathLike)):
            raise ValueError(f"checkpoint must be a path, got {type(self.path).__name__}")
        if self.every != 0:
            validate_positive_number(self.every, "every")


class CheckpointFile:
    """Reads and writes the checkpoint of one solve on one rank.

    The keys in the file are part of the stored format, and must not change.
    """

    def __init__(
        self, checkpoint: Checkpoint | PathLike, problem: Problem, state: SolveState
    ) -> None:
        if not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        self._problem = problem
        self._state = state
        self._write_interval = checkpoint.every
        self._last_write_time = perf_counter()
        self._process_group = process_group = state.form.process_group
        self._path = os.fspath(checkpoint.path)
        if process_group.size > 1:
            self._path += f".rank{process_group.rank}"
        directory = os.path.dirname(os.path.abspath(self._path))
        if not os.path.isdir(directory):
            raise FileNotFoundError(
                errno.ENOENT, "the directory of the checkpoint does not exist", self._path
            )
        if not os.access(directory, os.W_OK):
            raise PermissionError(
                errno.EACCES, "the directory of the checkpoint is not writable", self._path
            )
        # The signature of the file when this solve last verified or wrote it.
        self._verified_signature: FileSignature = None
        self._has_stored_point = False
        self._digest = compute_data_digest(state.form)
        self._settings_digest = compute_settings_digest(problem)
        self._samples = sample_nonlinear_terms(state.form)
        self._probes = probe_functions(problem, state.form.resolvents)

    def load_start(self) -> Point | None:
        """Return the stored point, or None unless every rank has a file."""
        point = None
        while os.path.exists(self._path):
            signature = _read_file_signature(self._path)
            point, is_verified = self._read_point()
            if is_verified:
                self._verified_signature = signature
                break
            # The file may belong to another problem, so it is only read, and never written.
            self._path += CONTINUATION_SUFFIX
        self._has_stored_point = point is not None
        if self._process_group.allreduce_max(point is None) or point is None:
            return None
        # After a crash, some ranks may be one write behind. Their points are still a usable start,
        # but z must be the same everywhere, so all take that of rank 0.
        z = self._process_group.allreduce_sum(point.z * (self._process_group.rank == 0))
        return replace(point, z=z)

    def write_if_due(self, record: Iteration) -> None:
        """Write the file if the interval has elapsed on any rank. This is an iteration callback."""
        is_due = perf_counter() - self._last_write_time >= self._write_interval
        if self._process_group.allreduce_max(is_due):
            self._state.evaluate_pending_candidate()
            self.write_best_point()

    def write_best_point(self) -> None:
        """Write the file. If that fails, the file is unchanged, and a warning gives the cause.

        An exception would lose the progress that the file was meant to protect. This also runs
        after an exception on one rank, so it performs no collective operation.
        """
        point = self._state.best_evaluated_point
        if point is None or not all(np.isfinite(part).all() for part in point):
            return
        # A solve that was interrupted in its setup may not have evaluated the stored point yet.
        if self._has_stored_point and not (self._state.iteration_count or self._state.is_solved):
            return
        samples = self._sample_functions(point)
        contents = {
            "digest": self._digest,
            "settings": self._settings_digest,
            "samples": self._samples,
            "functions": [None if sample is None else sample.sums for sample in samples],
            "x": point.x,
            "z": point.z,
            "mu": point.mu,
            "tails": point.subgradients.tail_indicators,
            "x_term": point.subgradients.x_element,
            "z_term": point.subgradients.z_element,
        }
        try:
            # Another solve may have written to this path since it was verified.
            is_replaced = _read_file_signature(self._path) not in (None, self._verified_signature)
            if is_replaced and not self._read_point()[1]:
                raise FileExistsError(errno.EEXIST, "another program created it", self._path)
            write_archive(self._path, "checkpoint", contents)
            self._verified_signature = _read_file_signature(self._path)
        except (OSError, ValueError) as error:
            warnings.warn(f"the checkpoint was not updated: {error}", stacklevel=2)
        self._last_write_time = perf_counter()

    def _read_point(self) -> tuple[Point, bool]:
        """Return the stored point, and whether the file is known to belong to this problem.

        Raises ValueError if it is known to belong to another.
        """
        with open_archive(self._path, ("checkpoint",)) as contents:
            subgradients = Subgradients(
                tail_indicators=_read_optional(contents.get("tails")),
                x_element=_read_optional(contents.get("x_term")),
                z_element=_read_optional(contents.get("z_term")),
            )
            point = Point(
                contents["x"].read(), contents["z"].read(), contents["mu"].read(), subgradients
            )
            has_expected_shapes = all(
                stored.shape == expected.shape
                for stored, expected in zip(point, self._state.form.create_origin(), strict=True)
            )
            version = contents["version"]
            if has_expected_shapes and self._matches_data(contents):
                if version < FULL_FINGERPRINT_VERSION:
                    return point, not self._probes
                if self._matches_functions(contents, point):
                    return point, True
            elif has_expected_shapes and (
                self._problem.has_derived_data and version < DERIVED_DIGEST_VERSION
            ):
                return point, False
            elif version < NORM_VARIABLES_VERSION and (
                start := self._insert_auxiliary_variables(point)
            ):
                return start, False
            raise IncompatibleFileError(
                f"{self._path} is a checkpoint of a different problem; "
                "delete it or choose another path"
            )

    def _insert_auxiliary_variables(self, point: Point) -> Point | None:
        """Extend the declared variables of a `Model`, if `point` lacks only auxiliary ones."""
        start = self._state.form.create_origin()
        stored_parts, parts = point.to_dict(), start.to_dict()
        labels = [label for label in self._problem.labels.items if label.part in parts]
        declared_labels = [label for label in labels if label.kind != "auxiliary"]
        if (
            len(declared_labels) == len(labels)
            or len(point.x) != len(start.x)
            or point.x.size + point.z.size >= start.x.size + start.z.size
        ):
            return None
        for label in declared_labels:
            if label.entry_slice.stop > stored_parts[label.part].shape[-1]:
                return None
            entries = (..., label.entry_slice)
            parts[label.part][entries] = stored_parts[label.part][entries]
        return self._state.form.clip_point(start)

    def _sample_functions(self, point: Point) -> list[FunctionSample | None]:
        resolvents = self._state.form.resolvents
        return [*self._probes, *sample_functions_near(self._problem, resolvents, point)]

    def _matches_data(self, contents: dict[str, Any]) -> bool:
        """Compare the part of the fingerprint that every format version has."""
        sample = FunctionSample(self._samples, magnitudes=self._samples)
        return contents["digest"] == self._digest and sample.matches(contents["samples"].read())

    def _matches_functions(self, contents: dict[str, Any], point: Point) -> bool:
        """Compare the settings, and each sample that both problems were able to evaluate."""
        if contents["settings"] != self._settings_digest:
            return False
        samples = self._sample_functions(point)
        return len(samples) == len(contents["functions"]) and all(
            sample is None or stored is None or sample.matches(stored.read())
            for sample, stored in zip(samples, contents["functions"], strict=True)
        )


def _read_file_signature(path: str) -> FileSignature:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def _read_optional(stored: StoredArray | None) -> Array | None:
    return None if stored is None else stored.read()
