"""Register bvi as a Pyomo solver.

After ``import bvi.pyomo``, ``SolverFactory("bvi")`` runs the command ``bvi-ampl`` of this
installation, even if that is not on the ``PATH``. This module needs the extra ``pyomo``.
"""

import os
import shutil
import sysconfig
from typing import Any

from bvi._utils.optional_imports import import_optional

# This loads Pyomo's plugins, or raises an ImportError that names the extra to install.
import_optional("pyomo.environ", "pyomo", "bvi.pyomo")

from pyomo.common.errors import ApplicationError  # noqa: E402
from pyomo.opt import SolverFactory  # noqa: E402
from pyomo.solvers.plugins.solvers.ASL import ASL  # noqa: E402

__all__: list[str] = []


class _BviSolver(ASL):  # type: ignore[misc]
    """Pyomo's interface to AMPL solvers, configured for ``bvi-ampl``."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"type": "bvi"})
        self._metasolver = False
        self.options.solver = "bvi"
        self._capabilities.update({"integer": False, "sos1": False, "sos2": False})
        self._error_message = ""

    def create_command_line(self, executable: str, problem_files: list[str]) -> Any:
        """Build the command, with the user's ``bvi_options`` and Pyomo's time limit.

        Pyomo overwrites that variable with its options, which are on the command line as well.
        """
        command = super().create_command_line(executable, problem_files)
        options = os.environ.get("bvi_options", "")  # noqa: SIM112
        if self._timelimit is not None:
            options += f" time_limit={self._timelimit}"
        command.env["bvi_options"] = options
        return command

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        """Solve, and append the error message of ``bvi-ampl`` to Pyomo's ApplicationError."""
        self._error_message = ""
        try:
            return super().solve(*args, **kwargs)
        except ApplicationError as error:
            if self._error_message:
                raise ApplicationError(f"{error}: {self._error_message}") from None
            raise

    def _apply_solver(self) -> Any:
        status = super()._apply_solver()
        messages = [line for line in (status.log or "").splitlines() if line.startswith("bvi")]
        if status.rc and messages:
            self._error_message = messages[-1]
        return status

    def _default_executable(self) -> str | None:
        """Search the script directories of this Python installation, and then the PATH."""
        schemes = (sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user"))
        directories = [sysconfig.get_path("scripts", scheme) for scheme in schemes]
        return shutil.which("bvi-ampl", path=os.pathsep.join([*directories, *os.get_exec_path()]))


SolverFactory.register("bvi", doc="Equilibrium problems, through bvi-ampl")(_BviSolver)
