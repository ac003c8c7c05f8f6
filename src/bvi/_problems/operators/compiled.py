"""Operators in compiled code, which run on several threads without the GIL."""

from pathlib import Path
from typing import Self

from scipy import LowLevelCallable

from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# The C type `bvi_function` of bvi.h.
SIGNATURE = "int (int, int, double const *, double *, void *)"


def get_include() -> str:
    """Return the directory of the headers for writing operators in C, C++ or Cython.

    Returns
    -------
    str
        The directory that contains ``bvi.h`` and ``bvi_operator.pxd``. Pass it to the compiler as
        an include path.
    """
    return str(Path(__file__).parents[2] / "include")


class CompiledFunction:
    """Calls a ``bvi_function`` on each row of x.

    A Jacobian writes the entries of `pattern`, or a dense row-major matrix if `pattern` is None.
    """

    def __init__(
        self,
        function: LowLevelCallable,
        name: str,
        size: int,
        is_jacobian: bool,
        pattern: ScenarioMatrix | None,
    ) -> None:
        if _normalize_signature(function.signature) != _normalize_signature(SIGNATURE):
            raise ValueError(
                f"{name} has the signature {function.signature!r}, but must have {SIGNATURE!r}"
            )
        self._function = function
        self._size = size
        self._is_jacobian = is_jacobian
        self._pattern = pattern

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # An instance is immutable, and its LowLevelCallable cannot be copied.
        return self

    def __call__(self, x: Array) -> Array | ScenarioMatrix:
        size, pattern = self._size, self._pattern
        if not self._is_jacobian:
            return self._call_native(x, size)
        if pattern is None:
            return self._call_native(x, size * size).reshape(-1, size, size)
        values = self._call_native(x, len(pattern.rows))
        return ScenarioMatrix(pattern.rows, pattern.cols, values, pattern.shape)

    def build_native_term(
        self, jacobian: CompiledFunction, bounds: Bounds
    ) -> core.NativeTerm | None:
        """Return this function as a term of cpp/terms, or None if `jacobian` has no pattern."""
        if (pattern := jacobian._pattern) is None:
            return None
        capsules = (self._get_capsule(), jacobian._get_capsule())
        return core.create_compiled_term(*capsules, pattern.rows, pattern.cols, *bounds)

    def _get_capsule(self) -> object:
        # A LowLevelCallable is a tuple whose first item is the capsule, but it disables indexing.
        return next(tuple.__iter__(self._function))

    def _call_native(self, x: Array, output_count: int) -> Array:
        thread_count = SOLVE_THREAD_COUNT.get()
        return core.evaluate_compiled_operator(self._get_capsule(), x, output_count, thread_count)


def _normalize_signature(signature: str) -> str:
    """Remove whitespace and `const`, which ctypes, cffi and Cython write differently."""
    return "".join(signature.replace("const", "").split())
