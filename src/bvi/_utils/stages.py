"""Reports the stages of a solve that have no iterations, such as presolve, to its logger."""

from collections.abc import Callable
from contextvars import ContextVar

# Receives the name of each stage of the solve that is running in this context.
STAGE_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar(
    "STAGE_LISTENER", default=None
)


def report_stage(name: str) -> None:
    """Report that the stage `name` starts. It lasts until the next stage or iteration."""
    if (listener := STAGE_LISTENER.get()) is not None:
        listener(name)
