"""The base class of all problems, and the interface through which `solve` uses them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._labels.solution_labels import SolutionLabels
from bvi._problems.argument_labels import ArgumentLabels
from bvi._problems.operators.resolvent import ResolventTerm
from bvi._problems.operators.stage_operator import StageOperator
from bvi._problems.player_problems import PlayerProblems
from bvi._problems.point import Point
from bvi._problems.probabilities import PROBABILITY_SUM_TOL
from bvi._problems.roundoff import remove_roundoff
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array
from bvi._utils.process_group import ProcessGroup


class VariableCopies(NamedTuple):
    """Auxiliary variables x[:, indices] that equality rows link to other variables.

    The originals are the entries `original_indices` of `part`, which is "x" or "z". The linking
    rows are consecutive, and start at row `first_linking_row` of mu.
    """

    indices: Array
    part: str
    original_indices: Array
    first_linking_row: int


class Problem:
    """The base class of everything that `solve` accepts.

    Use it in type annotations and `isinstance` tests. To create a problem, use `TwoStageProblem`,
    `StochasticGame`, `VI` or `Model`, or read a file with `read_mps`, `read_smps`, `read_nl` or
    `load`. Its members are an internal interface, and may change in any release.
    """

    form: StandardForm
    # The operators of x and of z, in that order.
    stage_operators: tuple[StageOperator, StageOperator]
    labels: SolutionLabels = SolutionLabels()
    # The labels of the pandas and xarray arguments, with which those of `solve` must agree.
    argument_labels: ArgumentLabels = ArgumentLabels()
    # The player or block of each variable of x.
    variable_groups: Array | None = None
    variable_copies: tuple[VariableCopies, ...] = ()
    # The reported objective is objective_sign * cost + objective_constant.
    objective_sign: float = 1.0
    objective_constant: float = 0.0

    has_scenarios: bool = True
    # Whether F is an `Operator`, which receives the variables of all scenarios as one vector.
    takes_full_vector: bool = False
    # Whether a name in `labels` denotes the same quantity in a modified problem, as in a `Model`.
    has_stable_names: bool = False
    # Whether the data is computed from the user's, so that its last digits may vary by release.
    has_derived_data: bool = False
    has_default_probabilities: bool = False
    # Whether the conditions are those of one minimization, as for a program read from a file.
    is_program: bool = False
    allows_unnormalized_probabilities: bool = False

    def prepare_problem(self, start: object) -> Problem:
        """Return the problem to solve: compiled, and with any size that only `start` gives.

        :meta private:
        """
        return self

    def finalize_form(self, form: StandardForm) -> StandardForm:
        """Complete `form` once its probabilities and process group are known.

        :meta private:
        """
        return form

    def describe_player_problems(self, form: StandardForm) -> PlayerProblems | None:
        """Return the minimizations whose first-order conditions `form` contains.

        It is None for a plain variational inequality, which any point that meets them solves.

        :meta private:
        """
        return PlayerProblems.from_single_objective(form) if self.is_program else None

    def convert_start(self, start: object) -> object:
        """Convert the user's `start` to the variables of the standard form.

        :meta private:
        """
        return start

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        """Split `point` of `form` into the user's x, z, mu and multipliers.

        :meta private:
        """
        raise NotImplementedError

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        """Return `split_point` of `form` and `point`, with the objective and other derived values.

        :meta private:
        """
        cost = _compute_expected_cost(form, self.stage_operators, point)
        objective = None if cost is None else self.objective_sign * cost + self.objective_constant
        return replace(self.split_point(form, point), objective=objective)

    def describe_entry(self, part: str, index: int) -> str:
        """Name the condition at `index` of `part` ("x", "z" or "mu") for a message.

        :meta private:
        """
        if part != "mu" and index >= self.stage_operators[part == "z"].size:
            return f"a set-valued term of {'F' if part == 'x' else 'G'}"
        return self.labels.describe_entry(part, index)

    def describe_variable(self, part: str, index: int) -> str:
        """Name the variable at `index` of `part`, without the row that it is paired with.

        :meta private:
        """
        return self.describe_entry(part, index)


def build_solve_form(problem: Problem, process_group: ProcessGroup) -> StandardForm:
    """Return the standard form for one solve, with probabilities that sum to 1 over all ranks."""

    def build_resolvent_term(stage: StageOperator, takes_vector: bool) -> ResolventTerm:
        if not stage.resolvent:
            return ResolventTerm()
        return ResolventTerm(stage.resolvent, stage.size, takes_vector)

    x_stage, z_stage = problem.stage_operators
    resolvents = (
        build_resolvent_term(x_stage, takes_vector=not problem.has_scenarios),
        build_resolvent_term(z_stage, takes_vector=True),
    )
    form = replace(
        remove_roundoff(problem.form), process_group=process_group, resolvents=resolvents
    )
    global_count, total_probability = process_group.allreduce_sum(
        [form.scenario_count, form.probabilities.sum()]
    )
    if global_count == 0:
        raise ValueError("the problem has no scenarios")
    has_local_probabilities = form.scenario_count > 0 and not problem.has_default_probabilities
    if process_group.size > 1 and not process_group.allreduce_max(has_local_probabilities):
        form = replace(form, probabilities=np.full(form.scenario_count, 1 / global_count))
    elif (
        abs(total_probability - 1) > PROBABILITY_SUM_TOL
        and not problem.allows_unnormalized_probabilities
    ):
        raise ValueError(f"probabilities sum to {total_probability:.9g}, but must sum to 1")
    return problem.finalize_form(form)


def _compute_expected_cost(
    form: StandardForm, stages: tuple[StageOperator, StageOperator], point: Point
) -> float | None:
    """Return the expected cost whose gradient is (F, G), or None unless both are affine and
    symmetric."""
    costs = []
    constraint_counts = (0, form.z_constraint_count)
    for stage, operator, x, constraint_count in zip(
        stages, (form.F, form.G), (point.x, point.z[None]), constraint_counts, strict=True
    ):
        if operator.size == 0:
            costs.append(np.zeros(1))
            continue
        user_mask = np.arange(operator.size) < stage.size
        M = operator.M.extract_submatrix(user_mask, user_mask)
        is_affine = (
            operator.nonlinear is None
            and stage.resolvent is None
            and operator.size == stage.size + constraint_count
        )
        if form.process_group.allreduce_max(not (is_affine and M.is_symmetric())):
            return None
        x = x[:, : stage.size]
        costs.append(np.einsum("wj,wj->w", x, (M @ x) / 2 + operator.c[:, : stage.size]))
    second_stage_costs, first_stage_cost = costs
    return float(form.compute_expectation(second_stage_costs) + first_stage_cost[0])
