"""Rejects assignments to attributes that would have no effect on a model."""

from typing import Any

# What to write instead of the assignments that Pyomo and linopy accept.
_BOUND_HINT = "pass the bound to variable(), as a model.constant if model.set must change it"
_ASSIGNMENT_HINTS = {
    **dict.fromkeys(("lower", "upper", "lb", "ub", "bounds"), _BOUND_HINT),
    "objective": "call minimize or maximize on a player",
    "value": "change a parameter or constant with model.set",
}


def set_declared_attribute(instance: object, name: str, value: Any) -> None:
    """Implement `__setattr__` for a class whose only public attributes are its properties.

    A user's subclass may add attributes of its own.
    """
    cls = type(instance)
    is_internal_class = cls.__module__.partition(".")[0] == "bvi"
    is_property = isinstance(getattr(cls, name, None), property)
    if is_internal_class and not is_property and not name.startswith("_"):
        hint = _ASSIGNMENT_HINTS.get(name, "it would have no effect on the model")
        raise AttributeError(f"cannot assign {cls.__name__}.{name}: {hint}")
    object.__setattr__(instance, name, value)
