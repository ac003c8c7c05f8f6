"""Makes the operators of xarray, and some of pandas, defer to an `Expression` operand.

They would pass on only their values, and have no protocol to prevent that. They are therefore
patched for the whole process, as linopy does. They act as before on any other operand.
"""

from contextlib import suppress
from functools import cache, wraps
from typing import Any

from bvi._utils.optional_imports import import_optional

# Exceeds the priorities of a DataFrame and an SX, so that pandas and CasADi defer to an Expression.
OPERATOR_PRIORITY = 5000

# Each table maps the name of a method to that of the method of `Expression` that replaces it.
_ARITHMETIC = {name: f"__r{name}__" for name in ("add", "sub", "mul", "truediv", "pow")}
_COMPARISONS = {"le": "ge", "ge": "le", "lt": "gt", "gt": "lt", "eq": "eq", "ne": "ne"}
_COMMON_METHODS = {"dot": "__rmatmul__", "__matmul__": "__rmatmul__"} | {
    f"__i{name}__": reflected for name, reflected in _ARITHMETIC.items()
}
_XARRAY_OPERATORS = {f"__{name}__": reflected for name, reflected in _ARITHMETIC.items()} | {
    f"__{name}__": f"__{reflected}__" for name, reflected in _COMPARISONS.items()
}

# The tables by package and class.
PATCHED_METHODS = {
    "xarray": {"DataArray": _COMMON_METHODS | _XARRAY_OPERATORS},
    "pandas": {"Series": _COMMON_METHODS, "DataFrame": _COMMON_METHODS | _ARITHMETIC},
}


def _patch_method(labeled_class: type, name: str, reflected_name: str) -> None:
    method = getattr(labeled_class, name)

    @wraps(method)
    def apply_operator(self: Any, other: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(type(other), "__pandas_priority__", 0) != OPERATOR_PRIORITY:
            return method(self, other, *args, **kwargs)
        if args or kwargs:
            raise TypeError(f"{name} takes no further arguments if other is an expression")
        return getattr(other, reflected_name)(self)

    setattr(labeled_class, name, apply_operator)


@cache
def patch_operators(package: str) -> None:
    """Import a `package` of `PATCHED_METHODS` and patch its classes, if it is installed."""
    with suppress(ImportError):
        module = import_optional(package, package, "labeled data")
        for class_name, methods in PATCHED_METHODS[package].items():
            for name, reflected_name in methods.items():
                _patch_method(getattr(module, class_name), name, reflected_name)
