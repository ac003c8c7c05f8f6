"""Type stubs of the compiled kernels. `_avx2` and `_avx512` have the same interface.

The headers in cpp/ document the methods. Arrays are converted to C order and to the required dtype.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Final, Self, TypedDict, final, type_check_only

from numpy.typing import NDArray

type _Array = NDArray[Any]
# The arrays u, with one row for each scenario, and y.
type _BlockVector = tuple[_Array, _Array]
# The opcode, left operand, right operand and value of each node.
type _NodeArrays = tuple[_Array, _Array, _Array, _Array]
# Reduces an array of sums and an array of maxima over all processes, in place.
type _ReduceCallback = Callable[[_Array, _Array], None] | None
# Is called periodically during long computations, and raises to cancel them.
type _InterruptCallback = Callable[[], None] | None

LANE_COUNT: int
OPERATION_NAMES: list[str]
DEFAULT_REGULARIZATION: float
PROXIMAL_RATIO: float

def find_supported_builds() -> list[str]: ...
def set_metis_function(address: int, /) -> None: ...

@type_check_only
class _Enum:
    """A pybind11 enum. Its members compare with `==`, but are not singletons."""

    __members__: ClassVar[dict[str, Self]]
    @property
    def name(self) -> str: ...
    @property
    def value(self) -> int: ...

# Arrays with one row for each scenario

def multiply_scenario_matrices(
    rows: _Array, cols: _Array, values: _Array, x: _Array, row_count: int, thread_count: int, /
) -> _Array: ...
def is_symmetric(
    rows: _Array, cols: _Array, values: _Array, size: int, tolerance: float, /
) -> bool: ...
def compute_residual_and_gap(
    x: _Array, f: _Array, lower: _Array, upper: _Array, weights: _Array, thread_count: int, /
) -> tuple[float, float]: ...
def find_price_rays(
    segments: Sequence[Sequence[_Array]],
    terms: Sequence[tuple[_Array, _Array, _Array, float]],
    is_price: _Array,
    weights: _Array,
    zero_tol: float,
    thread_count: int,
    /,
) -> PriceRays: ...
def evaluate_compiled_operator(
    capsule: object, x: _Array, output_count: int, thread_count: int, /
) -> _Array: ...

@final
class PriceRays:
    @property
    def isolated_indices(self) -> _Array: ...
    @property
    def isolated_values(self) -> _Array: ...
    @property
    def indices(self) -> _Array: ...
    @property
    def values(self) -> _Array: ...
    @property
    def lower(self) -> _Array: ...
    @property
    def upper(self) -> _Array: ...
    @property
    def is_unbounded(self) -> _Array: ...
    @property
    def rows(self) -> _Array: ...
    @property
    def cols(self) -> _Array: ...
    @property
    def coefficients(self) -> _Array: ...
    @property
    def row_lower(self) -> _Array: ...
    @property
    def row_upper(self) -> _Array: ...

# Average value at risk

@final
class Smoothing(_Enum):
    SQRT: ClassVar[Smoothing]
    SOFTPLUS: ClassVar[Smoothing]
    HUBER: ClassVar[Smoothing]
    QUADRATIC: ClassVar[Smoothing]

def compute_max_smoothing_error(smoothing: Smoothing, /) -> float: ...
def build_smoothing_conjugate(
    smoothing: Smoothing, graph: ExpressionGraph, eta: _Array, /
) -> tuple[_Array, _Array]: ...
def evaluate_avar(
    costs: _Array,
    probabilities: _Array,
    level: float,
    weight: float,
    tau: float,
    smoothing: Smoothing,
    initial_value_at_risk: float,
    thread_count: int,
    reduce_callback: _ReduceCallback,
    /,
) -> tuple[float, float, _Array, _Array]:
    """Return the value, the value at risk, the density and the curvature."""

def evaluate_exact_tail(
    costs: _Array,
    probabilities: _Array,
    level: float,
    thread_count: int,
    reduce_callback: _ReduceCallback,
    /,
) -> tuple[float, float, float]:
    """Return the value at risk, the tail mean, and the fraction of the tied costs in the tail."""

def multiply_avar_jacobian(
    curvature: _Array, probabilities: _Array, direction: _Array, thread_count: int, /
) -> _Array: ...

# Expressions

class ExpressionGraph:
    def get_state(self) -> _NodeArrays: ...
    @staticmethod
    def from_state(state: _NodeArrays, /) -> ExpressionGraph: ...
    def create_constants(self, values: _Array, /) -> _Array: ...
    def create_symbols(self, count: int, /) -> _Array: ...
    def apply_operation(self, opcode: int, left: _Array, right: _Array, /) -> _Array: ...
    def apply_scalar_operation(self, opcode: int, left: int, right: int, /) -> int: ...
    def create_call(self, function_index: int, arguments: _Array, /) -> int: ...
    def sum_by_group(self, terms: _Array, groups: _Array, group_count: int, /) -> _Array: ...
    def describe_nodes(self, nodes: _Array, /) -> _NodeArrays: ...
    def find_symbols(self, outputs: _Array, /) -> _Array: ...
    def find_nonsmooth_nodes(self, outputs: _Array, /) -> _Array: ...
    def compute_degrees(self, outputs: _Array, symbols: _Array, /) -> _Array: ...
    def substitute(self, outputs: _Array, symbols: _Array, replacements: _Array, /) -> _Array: ...
    def build_jacobian(
        self,
        outputs: _Array,
        symbols: _Array,
        get_derivative: Callable[[int, int], int],
        on_progress: Callable[[int, int], None],
        /,
    ) -> tuple[_Array, _Array, _Array]:
        """Return the row, the column and the node of each structurally nonzero entry."""

class Program:
    def __init__(
        self, graph: ExpressionGraph, outputs: _Array, inputs: Sequence[_Array], /
    ) -> None: ...
    def reads_input(self, input_index: int, /) -> bool: ...
    def evaluate(
        self,
        inputs: Sequence[_Array],
        scenario_count: int,
        thread_count: int,
        call_external: Callable[[int, list[float]], float],
        /,
    ) -> _Array: ...

@type_check_only
class _NlModel(TypedDict):
    options: list[int]
    constraint_count: int
    integer_variables: _Array
    symbols: _Array
    expressions: _Array
    rows: _Array
    cols: _Array
    coefficients: _Array
    lower: _Array
    upper: _Array
    start: _Array
    row_lower: _Array
    row_upper: _Array
    complemented_variables: _Array
    maximize: _Array
    unsupported_feature: bytes
    unsupported_row: int

def read_nl(data: bytes, graph: ExpressionGraph, /) -> _NlModel: ...

# The rows, columns, values and line numbers of the entries of a matrix.
type _MpsEntries = tuple[_Array, _Array, _Array, _Array]

@type_check_only
class _MpsContents(TypedDict):
    row_names: list[str]
    column_names: list[str]
    row_senses: str
    rhs: _Array
    ranges: _Array
    lower: _Array
    upper: _Array
    marked_columns: _Array
    matrix: _MpsEntries
    triangular_hessian: _MpsEntries
    full_hessian: _MpsEntries
    set_names: dict[str, str]
    objective_row: int
    objective_sign: int
    first_integer_line: int

def read_mps(text: str, is_fixed_format: bool, /) -> _MpsContents: ...

class MpsTokenizer:
    """Yields (line_number, line, section, tokens, is_header, may_be_comment)."""

    def __init__(self, text: str, sections: Sequence[str], is_fixed_format: bool, /) -> None: ...
    def __iter__(self) -> Self: ...
    def __next__(self) -> tuple[int, str, str, list[str], bool, bool]: ...

# Inertia

class SparseLdl:
    def __init__(
        self, size: int, rows: _Array, cols: _Array, check_interrupt: _InterruptCallback, /
    ) -> None: ...
    def are_positive_definite(
        self, values: _Array, thread_count: int, check_interrupt: _InterruptCallback, /
    ) -> bool: ...
    def factorize(self, values: _Array, check_interrupt: _InterruptCallback, /) -> _Array: ...
    def solve(self, rhs: _Array, /) -> _Array: ...

# Box QPs

class BoxQpSolver:
    def __init__(
        self,
        block_count: int,
        P: tuple[_Array, _Array, _Array, int],
        R: tuple[_Array, _Array, _Array, int],
        lower: _Array,
        upper: _Array,
        thread_count: int,
        check_interrupt: _InterruptCallback,
        /,
    ) -> None: ...
    def solve(
        self,
        linear: _Array,
        start: _Array,
        tolerance: float,
        thread_count: int,
        check_interrupt: _InterruptCallback,
        /,
    ) -> tuple[_Array, float, bool, int, int]:
        """Return the fields of a `QPResult`."""

# Dantzig-Wolfe decomposition

class DantzigWolfeMaster:
    def __init__(
        self,
        problem_count: int,
        hull_indices: _Array,
        explicit_entries: _Array,
        M: object,
        c: _Array,
        lower: _Array,
        upper: _Array,
        variable_scale: _Array,
        objective_scale: float,
        nonlinear: tuple[object, ...] | None,
        /,
    ) -> None: ...
    def set_points(self, points: _Array, /) -> None: ...
    def add_columns(self, points: _Array, /) -> None: ...
    def prune_columns(self, max_inactive_count: int, max_column_count: int, /) -> None: ...
    def solve(
        self,
        elasticity: _Array,
        accuracy: float,
        thread_count: int,
        check_interrupt: _InterruptCallback,
        /,
    ) -> None: ...
    def get_points(self) -> _Array: ...
    def get_values(self) -> _Array: ...
    def get_column_count(self) -> int: ...

# Presolve

class PresolveResult:
    def __init__(
        self,
        rows: _Array,
        cols: _Array,
        values: _Array,
        c: _Array,
        lower: _Array,
        upper: _Array,
        row_lower: _Array,
        row_upper: _Array,
        is_linear_column: _Array,
        check_interrupt: _InterruptCallback,
        /,
    ) -> None: ...
    def take_reduced_problem(self) -> dict[str, _Array]:
        """Return the first eight arguments after presolve, `column_mask` and `row_mask`, once."""

    def restore_primal(self, x: _Array, /) -> _Array: ...
    def restore_multipliers(self, x: _Array, Mx: _Array, mu: _Array, /) -> _Array: ...

# Benders decomposition on the central path

FIRST_DERIVATIVE_INDEX: int

class BarrierSubproblem:
    def __init__(self, kernel: IpmKernel, elastic_count: int, /) -> None: ...
    def compute_centering_step(self, y: _Array, t: float, /) -> float: ...
    def take_pending_step(self) -> None: ...
    def compute_columns(
        self, y: _Array, t: float, is_averaged: bool, /
    ) -> tuple[_Array, _Array, float]: ...
    def predict_step(self, y: _Array, dy: _Array, t: float, /) -> float: ...

class BarrierMaster:
    def __init__(
        self,
        z_indices: _Array,
        owners: _Array,
        measures: list[tuple[float, float, float, Smoothing]],
        probabilities: _Array,
        has_feedback: bool,
        lower: _Array,
        upper: _Array,
        scale: _Array,
        reduce_callback: _ReduceCallback,
        /,
    ) -> None: ...
    def load_columns(self, columns: _Array, link_offsets: _Array, /) -> None: ...
    def solve_step(
        self,
        z: _Array,
        g: _Array,
        G: _Array,
        z_barrier: float,
        barrier_ratio: float,
        tail_barrier: float,
        is_warm_start: bool,
        /,
    ) -> tuple[_Array, _Array]: ...

# Dual simplex method with shared bases

class BunchingSolver:
    def __init__(
        self,
        A: _Array,
        cost: _Array,
        lower: _Array,
        upper: _Array,
        is_equality: _Array,
        is_varying: _Array,
        d: _Array,
        probabilities: _Array,
        x_scale: _Array,
        multiplier_scale: _Array,
        objective_scale: float,
        max_multiplier: float,
        artificial_bound: float,
        thread_count: int,
        check_interrupt: _InterruptCallback,
        /,
    ) -> None: ...
    def solve_scenarios(self, shift: _Array, /) -> tuple[float, _Array, _Array]:
        """Return the expected cost, the expected multipliers, and each scenario's basis."""

    def compute_cut_gaps(
        self, shift: _Array, bases: _Array, cuts: Sequence[_Array], /
    ) -> _Array: ...
    def compute_primal(self, shift: _Array, scenarios: _Array, bases: _Array, /) -> _Array: ...
    def compute_multipliers(
        self, scenarios: _Array, cuts: Sequence[_Array], weights: _Array, /
    ) -> _Array: ...

# Nonlinear terms

# The rows, columns and values of a Jacobian.
type _Jacobian = tuple[_Array, _Array, _Array]
# The Jacobians and the offsets of a sum of terms.
type _Linearization = tuple[list[_Jacobian], _Array]

class NativeTerm: ...

def create_callback_term(
    row_count: int,
    variable_count: int,
    evaluate: Callable[[_Array], _Array],
    evaluate_jacobian: Callable[[_Array], _Jacobian],
    /,
) -> NativeTerm: ...
def create_product_term(
    rows: _Array, first_factors: _Array, second_factors: _Array, coefficients: Sequence[_Array], /
) -> NativeTerm: ...
def create_weighted_term(
    inner: NativeTerm,
    constants: _Array,
    coefficients: _Array,
    variables: _Array,
    target_rows: _Array,
    /,
) -> NativeTerm: ...
def create_program_term(
    values: Program,
    jacobian: Program,
    rows: _Array,
    cols: _Array,
    lower: _Array,
    upper: _Array,
    data: Sequence[_Array],
    call_external: Callable[[int, list[float]], float],
    first_index: int,
    /,
) -> NativeTerm: ...
def create_compiled_term(
    values: object, jacobian: object, rows: _Array, cols: _Array, lower: _Array, upper: _Array, /
) -> NativeTerm: ...
def evaluate_terms(terms: Sequence[NativeTerm], x: _Array, thread_count: int, /) -> _Array: ...
def evaluate_term_jacobians(
    terms: Sequence[NativeTerm], x: _Array, thread_count: int, /
) -> list[_Jacobian]: ...

# Interior-point method

@final
class IpmStatus(_Enum):
    CONVERGED: ClassVar[IpmStatus]
    STALLED: ClassVar[IpmStatus]
    DIVERGED: ClassVar[IpmStatus]
    STEP_FAILED: ClassVar[IpmStatus]

class IterationInfo:
    def __init__(
        self,
        residual: float,
        infeasibility: float,
        barrier_parameter: float,
        max_variable: float,
        degenerate_pair_count: float,
        step: float = 0.0,
        is_trial: bool = False,
    ) -> None: ...
    residual: Final[float]
    infeasibility: Final[float]
    barrier_parameter: Final[float]
    max_variable: Final[float]
    degenerate_pair_count: Final[float]
    step: Final[float]
    is_trial: Final[bool]
    merit: Final[float]

class DirectionInfo:
    step: Final[float]
    is_accurate: Final[bool]
    pivoted_fraction: Final[float]

class TrialInfo:
    residual: Final[float]
    changed_fraction: Final[float]
    def __iter__(self) -> Iterator[float]: ...

class SeparateSolveInfo:
    residual: Final[float]
    iteration_count: Final[int]
    factorization_count: Final[float]
    def __iter__(self) -> Iterator[Any]: ...

class IpmKernel:
    def extend_precision(self) -> bool: ...
    def has_extended_precision(self) -> bool: ...

class Center:
    def get_point(self) -> _Array: ...
    def get_diagonal(self) -> _Array: ...
    def get_barrier_diagonal(self, sign: float, /) -> _Array: ...

class CenteringSolver:
    def __init__(
        self,
        kernel: IpmKernel,
        link_start: int,
        anchor: _Array,
        variable_scale: _Array,
        objective_scale: float,
        /,
    ) -> None: ...
    @property
    def factorization_count(self) -> int: ...
    def find_center(
        self,
        lower: _Array,
        upper: _Array,
        barrier_parameter: float,
        previous: Center | None,
        evaluate_operator: Callable[[_Array], _Array],
        load_jacobian: Callable[[_Array], None] | None,
        /,
    ) -> Center | None: ...

class PredictorCorrector:
    regularization: float

class StepRule:
    predictor_corrector: Final[PredictorCorrector]
    def __init__(self, regularization: float = ..., use_mean_step: bool = False) -> None: ...
    def prepare_system(self, system: NativeOperator, /) -> None: ...

class LineSearch(StepRule):
    def __init__(self, regularization: float = ...) -> None: ...

class FullNewtonStep(StepRule):
    def __init__(self, regularization: float, /) -> None: ...

class DensityScaledStep(StepRule):
    def __init__(
        self, regularization: float, line_search_mask: _Array, threshold_count: int, /
    ) -> None: ...

class PseudoTransientStep(StepRule):
    def __init__(
        self, regularization: float, indices: _Array, kappa: _Array, has_poles: _Array, /
    ) -> None: ...

def run_interior_point(
    system: NativeOperator,
    step_rule: StepRule,
    polish_tolerance: float | None,
    is_done: Callable[[IterationInfo], bool],
    /,
) -> IpmStatus: ...
def take_active_set_steps(
    kernel: IpmKernel, regularization: float, is_done: Callable[[int, float], bool], /
) -> bool: ...

@final
class PathIterate:
    @property
    def residual(self) -> float: ...
    @property
    def theta(self) -> float: ...
    @property
    def is_near_end(self) -> bool: ...

@final
class PathFollower:
    def __init__(
        self,
        system: NativeOperator,
        u: _Array,
        y: _Array,
        barrier_parameter: float,
        is_indicator: _Array,
        regularization: float,
    ) -> None: ...
    def compute_next_iterate(self) -> PathIterate | None: ...
    def extrapolate_solution(self) -> tuple[_Array, _Array]: ...
    def get_best_point(self) -> tuple[_Array, _Array]: ...

# Block-arrow systems

@final
class BlockDetection(_Enum):
    SCENARIOS: ClassVar[BlockDetection]
    AUTO: ClassVar[BlockDetection]
    NONE: ClassVar[BlockDetection]

class NativeSymbolicCache:
    def __init__(self, previous: NativeSymbolicCache | None, /) -> None: ...
    def get_hit_counts(self) -> tuple[int, int]:
        """Return the numbers of cache hits in block detection and in ordering."""

class BlockGroupStats:
    block_count: Final[int]
    block_size: Final[int]
    link_count: Final[int]
    factor_entry_count: Final[int]
    factor_flops: Final[float]
    border_flops: Final[float]

class FactorizationStats:
    block_groups: Final[list[BlockGroupStats]]
    link_count: Final[int]
    front_count: Final[int]
    front_flops: Final[float]
    is_symmetric: Final[bool]
    pivoted_lane_count: Final[int]
    regularized_pivot_count: Final[int]

class FirstOrderSolver:
    def take_fixed_step(self) -> None: ...
    def start_at(self, u: _Array, y: _Array, /) -> None: ...
    def run_iterations(self, tolerance: float, max_iter: int, /) -> tuple[float, int]:
        """Return the natural residual and the iteration count."""

    def get_point(self) -> _BlockVector: ...

class NativeOperator:
    def set_terms(
        self, block_terms: Sequence[NativeTerm], link_terms: Sequence[NativeTerm], /
    ) -> None: ...
    def evaluate_operator(self, u: _Array, y: _Array, /) -> _BlockVector: ...
    def linearize(self, u: _Array, y: _Array, /) -> bool: ...
    def get_linearizations(self) -> tuple[_Linearization, _Linearization]: ...
    def start_at(self, u: _Array, y: _Array, barrier_parameter: float, /) -> bool: ...

class BlockArrowSystem(NativeOperator):
    def __init__(
        self,
        block_size: int,
        link_count: int,
        rows: _Array,
        cols: _Array,
        first_skew_entry: int,
        weights: _Array,
        lower: Sequence[_Array],
        upper: Sequence[_Array],
        link_lower: _Array,
        link_upper: _Array,
        link_rows: _Array,
        link_cols: _Array,
        is_dual: _Array,
        is_indicator: _Array,
        eliminate_first: _Array,
        thread_count: int,
        check_interrupt: _InterruptCallback,
        reduce_callback: _ReduceCallback,
        block_detection: BlockDetection,
        symbolic_cache: NativeSymbolicCache | None,
    ) -> None: ...
    def set_coefficients(
        self, values: Sequence[_Array], offsets: Sequence[_Array], H: _Array, g: _Array, /
    ) -> None: ...
    def compute_scaling(self) -> tuple[_Array, float]:
        """Return `variable_scale` and `objective_scale`."""

    def set_scaling(self, variable_scale: _Array, objective_scale: float, /) -> None: ...
    def analyze(self) -> float:
        """Run the symbolic analysis, and return the number of bytes that `allocate` needs."""

    def allocate(self) -> None: ...
    def get_factorization_stats(self) -> FactorizationStats: ...
    def get_kernel(self) -> IpmKernel: ...
    def set_regularization(self, regularization: float, /) -> None: ...
    def start_cold(self) -> None: ...
    def set_iterate(self, u: _Array, y: _Array, /) -> None: ...
    def evaluate_iterate(self, step: float, /) -> IterationInfo: ...
    def compute_direction(
        self, min_barrier_parameter: float, use_mean_step: bool, /
    ) -> DirectionInfo: ...
    def begin_active_set(self, step: float, /) -> TrialInfo: ...
    def step_active_set(self, update_schur: bool, /) -> TrialInfo: ...
    def solve_separately(
        self,
        tolerance: float,
        max_iter: int,
        barrier_parameter: float,
        active_set_step_count: int,
        /,
    ) -> SeparateSolveInfo: ...
    def compute_schur_complement(
        self, u: _Array, y: _Array, barrier_parameter: float, /
    ) -> _Array: ...
    def set_diagonal(self, u: _Array, y: _Array, /) -> None: ...
    def solve_linear_system(
        self, rhs_u: _Array, rhs_y: _Array, accuracy: float, /
    ) -> tuple[tuple[_Array, _Array], int, float]: ...
    def get_scenario_steps(self) -> _Array: ...
    def limit_scenario_steps(self, steps: _Array, /) -> None: ...
    def get_point(self, best: bool, /) -> _BlockVector: ...
    def get_trial_point(self) -> _BlockVector: ...
    def get_direction(self) -> _BlockVector: ...
    def create_first_order_solver(
        self,
        use_extragradient: bool,
        metric: _Array,
        sets: Sequence[tuple[_Array, float, _Array]],
        nonlinear_term: Callable[[_Array, _Array], _BlockVector] | None,
        /,
    ) -> FirstOrderSolver:
        """Each of `sets` is (variables, radius, center), with an empty center for a simplex."""
