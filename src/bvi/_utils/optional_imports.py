"""Import of optional dependencies, with an error message that says how to install them."""

from importlib import import_module
from typing import Any


def import_optional(module_name: str, extra: str, feature: str) -> Any:
    """Import and return the module `module_name`.

    If it is not installed, the ImportError names the `feature` that requires it and the `extra`
    of bvi that provides it.
    """
    try:
        return import_module(module_name)
    except ImportError as error:
        package = module_name.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}: run `pip install {package}`, or install bvi with its "
            f'extra, as in `pip install ".[{extra}]"`'
        ) from error
