"""Caches a model's compiled conditions, its problem and its last solution between solves."""

from collections.abc import Hashable

from bvi._model.compiler.tree_problem import CompiledTreeModel, TreeModelProblem
from bvi._model.compiler.two_stage_problem import CompiledTwoStageModel, TwoStageModelProblem
from bvi._model.fixed_variables import FixedValues
from bvi._model.model_data import ModelData
from bvi._model.parameters import ConstantValues, override_constants
from bvi._model.risk_measures import evaluate_risk_measures
from bvi._model.scenario_alignment import ScenarioTable
from bvi._model.validation import validate_completeness
from bvi._problems.risk.measures import Measure
from bvi._solve.result import Result

type CompiledModel = CompiledTwoStageModel | CompiledTreeModel
type ModelProblem = TwoStageModelProblem | TreeModelProblem


class ProblemCache:
    """Builds the problem of a model, and repeats only the steps whose inputs have changed.

    Attributes
    ----------
    last_solution : Result or None
        The default start of the next solve. It is discarded when the declarations change.
    """

    def __init__(self, model_data: ModelData, probabilities: ScenarioTable | None) -> None:
        self._model_data = model_data
        self._probabilities = probabilities
        # The compiled model, and the revision and risk structure for which it is valid.
        self._compiled_model: CompiledModel | None = None
        self._compiled_revision: int | None = None
        self._compiled_risk_keys: list[Hashable] = []
        # The problem, and the revision and risk measures for which it is valid.
        self._problem: ModelProblem | None = None
        self._problem_key: tuple[int, list[Measure]] | None = None
        self.last_solution: Result | None = None

    def invalidate_problem(self) -> None:
        """Discard the cached problem. Call this after changing the values of a parameter."""
        self._problem = None

    def set_probabilities(self, probabilities: ScenarioTable | None) -> None:
        self._probabilities = probabilities
        self.invalidate_problem()

    def get_or_build_problem(self) -> ModelProblem:
        """Return the problem for the current data."""
        key = (self._model_data.revision, evaluate_risk_measures(self._model_data))
        if self._problem is None or self._problem_key != key:
            self._problem, self._problem_key = self.build_problem(), key
        return self._problem

    def build_problem(
        self, constant_values: ConstantValues | None = None, fixed_values: FixedValues | None = None
    ) -> ModelProblem:
        """Build a problem from the current data and `constant_values`, without caching it.

        The variables in `fixed_values` are fixed. The problem owns its data, and the model keeps
        the values that it had.
        """
        with override_constants(constant_values or {}):
            measures = evaluate_risk_measures(self._model_data)
            compiled_model = self._get_or_compile_model()
            if isinstance(compiled_model, CompiledTreeModel):
                return TreeModelProblem(compiled_model, measures, fixed_values or {})
            return TwoStageModelProblem(
                compiled_model, measures, self._probabilities, fixed_values or {}
            )

    def _get_or_compile_model(self) -> CompiledModel:
        model_data = self._model_data
        compiler = CompiledTreeModel if model_data.stage_count > 2 else CompiledTwoStageModel
        risk_keys = [compiler.get_risk_key(measure) for measure in model_data.risk_measures]
        is_revised = self._compiled_revision != model_data.revision
        if self._compiled_model is None or is_revised or self._compiled_risk_keys != risk_keys:
            validate_completeness(model_data)
            if is_revised:
                self.last_solution = None
            self._compiled_model = compiler(model_data)
            self._compiled_revision, self._compiled_risk_keys = model_data.revision, risk_keys
        return self._compiled_model
