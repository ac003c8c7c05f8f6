"""The reader of MPS files."""

import numpy as np
import pytest
import scipy.sparse as sp

import bvi
from bvi._formats.mps.parser import compute_row_limits, fill_default, parse_mps_file
from bvi._linalg.bounds import normalize_infinite_bounds
from tests.directories import FILES_DIRECTORY

BAKERY_MPS = (FILES_DIRECTORY / "mps" / "bakery.mps").read_text()


@pytest.fixture
def solve_bakery(tmp_path):
    """Return a function that applies (old, new) replacements to the file, then solves it."""

    def solve_edited_file(*replacements, encode=str.encode, **read_options):
        text = BAKERY_MPS
        for old, new in replacements:
            text = text.replace(old, new)
        (tmp_path / "bakery.mps").write_bytes(encode(text))
        result = bvi.solve(bvi.read_mps(tmp_path / "bakery.mps", **read_options), tol=1e-9)
        assert result.success
        return result

    return solve_edited_file


def test_read_mps_gives_values_multipliers_and_objective_constant(solve_bakery):
    result = solve_bakery()
    values = [result[name] for name in ("RYE", "WHEAT", "BREAD", "OVEN")]
    assert [result.objective, *values] == pytest.approx([27, 6, 4, 5, -2])


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").lower().encode(),
        lambda text: text.replace("WHEAT", "WH AT").encode(),
        lambda text: text.replace("WHEAT", "a_name_that_only_the_free_format_allows").encode(),
    ],
)
def test_read_mps_accepts_encodings_and_layouts(solve_bakery, encode):
    assert solve_bakery(encode=encode).objective == pytest.approx(27)


@pytest.mark.parametrize(
    ("replacement", "expected_objective"),
    [
        (("ROWS", "OBJSENSE\n    MAX\nROWS"), 34.5),
        (("BOUNDS", "RANGES\n    RNG       OVEN      -1.0\nBOUNDS"), 27),
        (("ENDATA", "QUADOBJ\n    WHEAT     WHEAT     1.0\nENDATA"), 33),
    ],
)
def test_read_mps_reads_optional_sections(solve_bakery, replacement, expected_objective):
    assert solve_bakery(replacement).objective == pytest.approx(expected_objective)


def test_read_mps_rejects_integers_unless_relaxed(solve_bakery):
    integer_bound = (" UP BND", " UI BND")
    with pytest.raises(ValueError, match=r"line 15.*relax_integers"):
        solve_bakery(integer_bound)
    assert solve_bakery(integer_bound, relax_integers=True).objective == pytest.approx(27)


def test_read_mps_error_names_file_and_line(solve_bakery):
    with pytest.raises(ValueError, match=r"bakery\.mps.*8"):
        solve_bakery(("RYE       OVEN", "RYE       STOVE"))


@pytest.mark.parametrize(
    "replacements",
    [
        [("    RHS   ", "    *RHS* "), ("COST", "*OBJ*"), ("BND", "*BND*")],
        [("COST", "*OBJ*"), ("ROWS\n", "OBJNAME\n *OBJ*\nROWS\n N  OTHER\n")],
        [("    WHEAT", "ENDATA")],
        [("WHEAT", "RANGES"), ("RYE", "NAME")],
        [("OVEN", "MARKER")],
        [("WHEAT", "$1"), ("OVEN      1.0", "OVEN 1.0 $ per loaf")],
        [("\n", "\n  ")],
        [("\n    ", "\n"), ("\n ", "\n")],
        [("\n", "\n  * RYE COST 7\n   *no entry\n*RYE COST 7\n\n")],
        [(" L  OVEN", "LAZYCONS\n L  OVEN")],
        [("ENDATA", "SOS\nQMATRIX\nENDATA\n* The end.\n\x1a")],
        [("RHS   ", "      "), ("BND", "")],
        [("10.0", "+1D+01"), ("  ", "\xa0")],
        [("WHEAT", "É É É"), ("BREAD", "BR AD")],
        [(" UP BND", " FR BND RYE\n UP BND")],
        [("NAME", "*SENSE:Minimize\nNAME")],
        [("NAME", "*SENSE:Maximize\nOBJSENSE\n MIN\nNAME")],
    ],
)
def test_read_mps_accepts_dialects(solve_bakery, replacements):
    assert solve_bakery(*replacements).objective == pytest.approx(27)


def test_read_mps_keeps_all_digits_in_fixed_format(solve_bakery):
    result = solve_bakery(("WHEAT", "WH AT"), ("-5.0", "-1.234560e+05"))
    assert result.objective == pytest.approx(22 + 123456)


@pytest.mark.parametrize("infinity", ["1e20", "1e+30", "1e100", "Inf", "1e999"])
@pytest.mark.parametrize("has_range", [False, True])
def test_read_mps_removes_infinite_limits(solve_bakery, infinity, has_range):
    ranges = ("BOUNDS", f"RANGES\n R OVEN {infinity} BREAD {infinity}\nBOUNDS")
    result = solve_bakery(("14.0", infinity), ("9.0", infinity), *[ranges] * has_range)
    assert [result.objective, result["OVEN"]] == pytest.approx([15, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("bound", "expected_wheat"),
    [("", 1), (" LO BND WHEAT 0\n", 4), (" MI BND WHEAT\n", 4), (" UP BND WHEAT 3\n", 3)],
)
def test_read_mps_makes_marked_column_binary_unless_bounded(solve_bakery, bound, expected_wheat):
    result = solve_bakery(
        ("    WHEAT     COST", " M 'MARKER' 'INTORG'\n    WHEAT     COST"),
        ("\nRHS", "\n M 'MARKER' 'INTEND'\nRHS"),
        ("ENDATA", f"{bound}ENDATA"),
        relax_integers=True,
    )
    assert result["WHEAT"] == pytest.approx(expected_wheat)


@pytest.mark.parametrize(("upper", "expected_rye"), [("-2", -4), ("-2e-16", 0)])
def test_read_mps_frees_lower_bound_if_upper_is_negative(solve_bakery, upper, expected_rye):
    # Without a lower bound, RYE falls until OVEN binds.
    result = solve_bakery(("9.0", upper), ("14.0", "24.0"))
    assert result["RYE"] == pytest.approx(expected_rye, abs=1e-7)


def test_read_mps_requires_maximize_for_pulp_comment(solve_bakery):
    comment = ("NAME", "*SENSE:Maximize\nNAME")
    with pytest.raises(ValueError, match=r"line 1: .*with_objsense=True.*maximize=True"):
        solve_bakery(comment)
    assert solve_bakery(comment, maximize=True).objective == pytest.approx(34.5)


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (("RHS       COST", "RHS2      COST"), "line 13: RHS has a second set 'RHS2'"),
        (("ENDATA", " UP OTHER WHEAT 1\nENDATA"), "line 16: BOUNDS has a second set"),
        (("ENDATA", " UP BND RYE 8\nENDATA"), "line 16: .* conflicts"),
        (("COST      -5.0", "OVEN      -5.0"), "line 13: .* conflicts"),
        (("OVEN      1.0", "BREAD     1.0"), "line 8: .* already on line 7"),
        (("ENDATA", "QUADOBJ\n RYE WHEAT 1\n WHEAT RYE 1\nENDATA"), "line 18: .* on line 17"),
        (("ENDATA", "QMATRIX\n RYE RYE 2\n RYE WHEAT 1\nENDATA"), "line 18: .* both triangles"),
        (("ENDATA", "QMATRIX\n RYE RYE 2\nQUADOBJ\n RYE RYE 2\nENDATA"), "line 19: .* combined"),
        (("ENDATA", "QSECTION OVEN\n RYE RYE 2\nENDATA"), "line 16: only the objective"),
        (("ENDATA", " QCMATRIX OVEN\n RYE RYE 2\nENDATA"), "line 17: .* quadratic constraint"),
        (("ENDATA", "ENDATA\nNAME\nQUADOBJ\n RYE RYE 2\nENDATA"), "line 17: .* follows ENDATA"),
        (("COLUMNS", "COLUMNS\n S1 S 'MARKER' 'SOSORG'"), "line 7: the marker 'SOSORG'"),
        (("BND       RYE", "BND       RICE"), "line 15: .* no column 'RICE'"),
        (("ENDATA", "QUADOBJ\n RYE RICE 1\nENDATA"), "line 17: .* no column 'RICE'"),
        ((" UP", " SC"), "line 15: bound type 'SC'"),
        (("ROWS", "OBJNAME PROFIT\nROWS"), "line 2: OBJNAME must name a row"),
        (("ROWS", "OBJSENSE MAX\n MIN\nROWS"), "line 3: OBJSENSE is both"),
        ((" N  COST", " N  COST 2 1 0 0"), "line 3: .* multiple objectives"),
        (("    RYE       OVEN", "    *RYE      STOVE"), "line 8: .* no row 'STOVE'"),
        (("2.0", "0x2"), "line 10: '0x2' is not a number"),
        (("2.0", "inf"), "line 10: 'inf' is not a finite number"),
        (("10.0", "1e30"), "row 'BREAD' cannot have the infinite right-hand side"),
        (("BOUNDS", "LIMITS"), "line 14: expected one of the MPS sections"),
        ((BAKERY_MPS, "Minimize\n obj: x\nEnd\n"), "LP format .* as MPS"),
    ],
)
def test_read_mps_rejects_ambiguous_or_unsupported_line(solve_bakery, replacement, message):
    with pytest.raises(ValueError, match=message):
        solve_bakery(replacement)


def test_read_mps_reports_error_of_the_matching_format(solve_bakery):
    with pytest.raises(ValueError, match="line 15: 'nine' is not a number"):
        solve_bakery(("BREAD", "BR AD"), ("9.0", "nine"))


def draw_intervals(rng, size):
    """Draw free, one-sided, two-sided and fixed intervals, some of which end at 0 or 1."""
    lower, upper = np.sort(rng.choice([-7.5, -1, 0, 0, 1, 1, 2.25e6], (2, size)), axis=0)
    lower[rng.random(size) < 0.3], upper[rng.random(size) < 0.3] = -np.inf, np.inf
    return lower, upper


@pytest.mark.parametrize("seed", range(100))
def test_parse_mps_file_reads_back_what_highs_writes(seed, tmp_path):
    highspy = pytest.importorskip("highspy")
    rng = np.random.default_rng(seed)
    row_count, column_count = map(int, rng.integers(1, 9, 2))

    def draw_sparse(*shape):
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-3, 8, shape)
        return values * (rng.random(shape) < 0.5)

    A, c = draw_sparse(row_count, column_count), draw_sparse(column_count)
    has_hessian, has_integers, maximize = map(bool, rng.random(3) < 0.5)
    triangle = np.tril(draw_sparse(column_count, column_count)) * has_hessian
    # As in any convex program, a column with a quadratic entry has one on the diagonal.
    triangle += np.diag(np.abs(triangle + triangle.T).sum(axis=0))
    bounds, limits = draw_intervals(rng, column_count), draw_intervals(rng, row_count)
    is_integer = (rng.random(column_count) < 0.5) & has_integers & (bounds[0] != -7.5)
    is_integer &= bounds[1] != -7.5
    name_format = str(rng.choice(["x{}", "flow(north,2030-01-01)#{}", "*{}", "${}", "{}"]))
    column_names = [name_format.format(index) for index in range(column_count)]

    highs = highspy.Highs()
    highs.silent()
    highs.addVars(column_count, *bounds)
    for index, name in enumerate(column_names):
        highs.passColName(index, name)
        highs.changeColCost(index, c[index])
        if is_integer[index]:
            highs.changeColIntegrality(index, highspy.HighsVarType.kInteger)
    rows = sp.csr_array(A)
    highs.addRows(row_count, *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
    if (Q := sp.csc_array(triangle)).nnz:
        layout = highspy.HessianFormat.kTriangular
        highs.passHessian(column_count, Q.nnz, layout, Q.indptr, Q.indices, Q.data)
    highs.changeObjectiveOffset(constant := rng.normal())
    highs.changeObjectiveSense(highspy.ObjSense(-1 if maximize else 1))
    highs.writeModel(str(tmp_path / "model.mps"))

    model = parse_mps_file(tmp_path / "model.mps", relax_integers=True, maximize=False)
    assert (len(model.column_names), model.maximize) == (column_count, maximize)
    assert model.objective_row == 0
    # HiGHS omits from COLUMNS a variable that has only quadratic entries, which changes the order.
    order = [model.column_names.index(name) for name in column_names]
    is_limited = np.isfinite(limits).any(axis=0)
    np.testing.assert_array_equal(model.row_senses[1:] != "N", is_limited)
    actual_limits = compute_row_limits(model.row_senses, fill_default(model.rhs, 0), model.ranges)
    actual_bounds = fill_default(model.lower, 0), fill_default(model.upper, np.inf)
    for actual, expected in (
        (model.objective_constant, constant),
        (model.matrix.toarray()[:, order], np.vstack([c, A])),
        (model.hessian.toarray()[np.ix_(order, order)], triangle + np.tril(triangle, -1).T),
        (normalize_infinite_bounds(np.array(actual_bounds)[:, order]), bounds),
        (np.array(actual_limits)[:, 1:][:, is_limited], np.array(limits)[:, is_limited]),
    ):
        # HiGHS writes at least 10 significant digits.
        np.testing.assert_allclose(actual, expected, rtol=1e-9)
