"""The reader of SMPS files."""

import gzip

import numpy as np
import pytest

import bvi
from tests.directories import FILES_DIRECTORY

SUFFIXES = ("cor", "tim", "sto")
SHOP_TEXTS = {suffix: (FILES_DIRECTORY / f"shop.{suffix}").read_text() for suffix in SUFFIXES}
ADD_THIRD_STAGE = ("LATER\nENDATA", "LATER\n    RUSH DEMAND LAST\nENDATA")


@pytest.fixture
def read_shop(tmp_path):
    """Return a function that reads the shop's files after (old, new) replacements.

    Its argument `stoch` replaces the body of the stochastic file.
    """

    def read_edited_files(*replacements, stoch=None, encode=str.encode, **read_options):
        texts = SHOP_TEXTS | ({"sto": f"STOCH\n{stoch}\nENDATA\n"} if stoch else {})
        for suffix, text in texts.items():
            for old, new in replacements:
                text = text.replace(old, new)
            (tmp_path / f"shop.{suffix}").write_bytes(encode(text))
        return bvi.read_smps(*(tmp_path / f"shop.{suffix}" for suffix in SUFFIXES), **read_options)

    return read_edited_files


def assert_objective(problem, expected):
    result = bvi.solve(problem, tol=1e-9)
    assert result.success
    assert result.objective == pytest.approx(expected, abs=1e-6)


def test_read_smps_names_variables_and_multipliers(read_shop):
    result = bvi.solve(read_shop())
    assert (result.objective, result["ORDER"]) == pytest.approx((70, 20))
    np.testing.assert_allclose(result["RUSH"], [0, 0, 20], atol=1e-5)
    np.testing.assert_allclose(result["DEMAND"], [0, 1.25, 5], atol=1e-5)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("* caf\xe9\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("  ", "\t").encode(),
        lambda text: (text.lower() if "STOCH" in text else text).encode(),
        lambda text: text.replace("ORDER", "ORD R").encode(),
        lambda text: text.replace("ORDER", "a_very_long_name_in_free_format").encode(),
        lambda text: text.replace("LATER     0", "0").encode(),
    ],
)
def test_read_smps_accepts_compression_encodings_and_layouts(read_shop, encode):
    assert_objective(read_shop(encode=encode), 70)


@pytest.mark.parametrize(
    ("stoch", "expected"),
    [
        (
            "BLOCKS DISCRETE\n BL B LATER .5\n RHS DEMAND 10\n RUSH COST 1\n "
            "BL B LATER .5\n RHS DEMAND 30",
            20,
        ),
        ("SCENARIOS\n SC A 'ROOT' .5 LATER\n RHS DEMAND 8\n SC B A .5 LATER\n ORDER STOCK -2", 16),
        (
            "INDEP DISCRETE\n UP BND RUSH 0 .5\n UP BND RUSH 50 .5\n "
            "RUSH COST 1 .5\n RUSH COST 0 .5",
            40,
        ),
        ("INDEP DISCRETE ADD\n RHS DEMAND 5 1", 50),
        ("INDEP DISCRETE\n SELL COST 1 1", 60),
    ],
)
def test_read_smps_reads_each_stochastic_section(read_shop, stoch, expected):
    assert_objective(read_shop(stoch=stoch), expected)


def test_read_smps_reads_ranges_constant_and_sense(read_shop):
    assert_objective(read_shop(("BOUNDS", "RANGES\n RNG BUDGET 70\nBOUNDS")), 75)
    assert_objective(read_shop(("BOUNDS", "    RHS COST -7\nBOUNDS")), 77)
    maximization = ("ROWS", "OBJSENSE\n MAX\nROWS"), ("2.0", "-2"), ("5.0", "-5")
    assert_objective(read_shop(*maximization), -70)


def test_read_smps_maximize_overrides_sense(read_shop):
    assert_objective(read_shop(("2.0", "-2"), ("5.0", "-5"), maximize=True), -70)


def test_read_smps_sample_is_determined_by_seed(read_shop):
    stoch = "INDEP DISCRETE\n" + "\n".join(
        f" {entry} {k + 1} .01"
        for entry in ("RHS DEMAND", "RUSH COST", "RHS STOCK", "SELL COST")
        for k in range(100)
    )
    with pytest.raises(ValueError, match=r"10\^8.0 scenarios.* sample="):
        read_shop(stoch=stoch)
    first, same_seed, other_seed = (
        bvi.solve(read_shop(stoch=stoch, sample=30, seed=seed)) for seed in (1, 1, 2)
    )
    assert len(first.x) == 30
    assert first.objective == same_seed.objective != other_seed.objective


def test_read_smps_does_not_normalize_probabilities(read_shop):
    with pytest.warns(UserWarning, match="sum to 0.99"):
        assert_objective(read_shop(("40.0           LATER     0.3", "40 0.29")), 69)


def test_read_smps_rejects_integers_unless_relaxed(read_shop):
    integer_marker = ("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n")
    with pytest.raises(ValueError, match=r"shop\.cor, line 10: .*integer.*relax_integers"):
        read_shop(integer_marker)
    no_upper_bounds = ("BOUNDS\n", "BOUNDS\n PL BND ORDER\n PL BND SELL\n")
    assert_objective(read_shop(integer_marker, no_upper_bounds, relax_integers=True), 70)


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (("5.0", "five"), r"shop\.cor, line 12: 'five' is not a number"),
        (("STOCK     -1.0", "SHELF     -1.0"), r"shop\.cor, line 10: .* no row 'SHELF'"),
        (("0.4", "-0.4"), r"shop\.sto, line 4: a probability"),
        (("DISCRETE", "CAUCHY"), r"shop\.sto, line 2: CAUCHY"),
        (("0.3\nENDATA", "0.3"), r"shop\.sto, line 5: .* ends without ENDATA"),
        (("0.4", "0.31"), r"shop\.sto, line 3: .* sum to 0.91"),
        (("0.4", "0.385"), r"shop\.sto, line 3: .* sum to 0.985"),
        (("40.0  ", "1e30  "), r"shop\.sto, line 5: .* infinite right-hand side"),
        (("SELL      STOCK                    LATER", "SALE STORE LATER"), r"shop\.tim, line 4"),
    ],
)
def test_read_smps_error_names_file_and_line(read_shop, replacement, message):
    with pytest.raises(ValueError, match=message):
        read_shop(replacement)


@pytest.mark.parametrize(
    ("stem", "sample_size", "published_objective", "relative_tolerance"),
    [("20term/20", 100, 254311.55, 0.003), ("ssn/ssn", 500, 9.913, 0.1)],
)
def test_read_smps_sample_approximates_published_objective(
    data_directory, stem, sample_size, published_objective, relative_tolerance
):
    paths = (data_directory / "smps" / f"{stem}.{suffix}" for suffix in SUFFIXES)
    result = bvi.solve(bvi.read_smps(*paths, sample=sample_size))
    assert result.success
    assert result.objective == pytest.approx(published_objective, rel=relative_tolerance)


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n SELL SELL 0.2\n SELL RUSH 0.1\n RUSH RUSH 0.1",
        "QMATRIX\n SELL SELL 0.2\n SELL RUSH 0.1\n RUSH SELL 0.1\n RUSH RUSH 0.1",
    ],
)
def test_read_smps_reads_quadratic_costs(read_shop, section):
    # With SELL + RUSH = 50, the marginal costs 2 + 0.1 SELL and 5 are equal at SELL = 30.
    problem = read_shop(
        ("50.0\nENDATA", f"50.0\n{section}\nENDATA"), stoch="INDEP DISCRETE\n RHS DEMAND 50 1"
    )
    assert_objective(problem, 2 * 30 + 5 * 20 + 0.1 * 30**2 + 0.1 * 30 * 20 + 0.05 * 20**2)


@pytest.mark.parametrize(
    ("distribution", "parameters", "mean", "variance"),
    [
        ("UNIFORM", (10, 22), 16, 12),
        ("NORMAL", (30, 9), 30, 9),
        ("LOGNORM", (2, 0.04), np.exp(2.02), np.expm1(0.04) * np.exp(4.04)),
        ("GAMMA", (2, 5), 10, 20),
        ("BETA", (2, 6), 0.25, 1 / 48),
    ],
)
def test_read_smps_samples_continuous_distribution(
    read_shop, distribution, parameters, mean, variance
):
    stoch = "INDEP {}\n RHS DEMAND {} LATER {}".format(distribution, *parameters)
    with pytest.raises(ValueError, match="sample="):
        read_shop(stoch=stoch)
    result = bvi.solve(
        read_shop(
            ("    RUSH      COST", "    SELL COST 0.1\n    RUSH      COST"),
            stoch=stoch,
            sample=1000,
        )
    )
    demand = result["SELL"] + result["RUSH"]
    assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.02)


@pytest.mark.parametrize(
    "stoch",
    [
        "INDEP DISCRETE\n RHS STOCK 0 LATER .5\n RHS STOCK 5 LATER .5\n"
        " RHS DEMAND 10 LAST .25\n RHS DEMAND 30 LAST .75",
        "BLOCKS DISCRETE\n BL A LATER .5\n RHS STOCK 0\n BL A LATER .5\n RHS STOCK 5\n"
        " BL B LAST .25\n RHS DEMAND 10\n BL B LAST .75\n RHS DEMAND 30",
        "SCENARIOS\n SC A ROOT .125 LATER\n RHS DEMAND 10\n SC B A .375 LAST\n RHS DEMAND 30\n"
        " SC C A .125 LATER\n RHS STOCK 5\n SC D C .375 LAST\n RHS DEMAND 30",
    ],
    ids=["INDEP", "BLOCKS", "SCENARIOS"],
)
def test_read_smps_reads_three_stages(read_shop, stoch, tmp_path):
    # The optimal order is 25: a further unit costs 2, and saves 5 with probability 0.375.
    original = read_shop(ADD_THIRD_STAGE, stoch=stoch)
    bvi.save(tmp_path / "saved", original)
    for problem in (original, bvi.load(tmp_path / "saved")):
        result = bvi.solve(problem, tol=1e-9)
        assert result.objective == pytest.approx(50 + 0.375 * 25)
        np.testing.assert_allclose(np.sort(result["RUSH"]), [0, 0, 0, 5], atol=1e-6)


def test_read_smps_rejects_oversized_tree_before_building_it(read_shop):
    entries = ("RHS STOCK", "SELL COST", "RHS DEMAND", "RUSH COST")
    lines = (f" {entry} {k + 1} .005" for entry in entries for k in range(200))
    with pytest.raises(ValueError, match="limit"):
        read_shop(ADD_THIRD_STAGE, stoch="INDEP DISCRETE\n" + "\n".join(lines))


def test_read_smps_treats_asterisk_as_comment_only_in_first_column(read_shop):
    assert_objective(read_shop(("RUSH", "*USH")), 70)


def test_read_smps_rejects_quadratic_constraint(read_shop):
    with pytest.raises(ValueError, match="QCMATRIX"):
        read_shop(("BOUNDS", "QCMATRIX BUDGET\n    ORDER     ORDER     1.0\nBOUNDS"))


def test_read_smps_accepts_random_bound_without_type(read_shop):
    """RUSH is at most 10 in one scenario, so ORDER must cover 10 of the demand of 20."""
    stoch = "INDEP DISCRETE\n BND RUSH 10 LATER 0.5\n BND RUSH 30 LATER 0.5"
    assert_objective(read_shop(("COST      2.0", "COST      6.0"), stoch=stoch), 110)


@pytest.mark.parametrize(
    "replacements",
    [
        [("    RHS   ", "    *RHS* ")],
        [("SELL", "*ELL"), ("STOCK", "*TOCK")],
        [("SELL", "TIME"), ("ORDER", "INDEP")],
        [("STOCH", " STOCH"), ("INDEP", " INDEP"), ("PERIODS", "  PERIODS"), ("\nRHS", "\n RHS")],
        [("\nENDATA", "\n  *a comment\n  * 2 more\nENDATA")],
    ],
)
def test_read_smps_distinguishes_entries_from_comments_and_headers(read_shop, replacements):
    assert_objective(read_shop(*replacements), 70)


def test_read_smps_rejects_rounding_that_accumulates_over_blocks(read_shop):
    entries = ("RHS DEMAND", "RUSH COST", "RHS STOCK", "SELL COST")
    lines = (f" {entry} {k + 1} .33" for entry in entries for k in range(3))
    with pytest.raises(ValueError, match=r"sum to 0\.96.* over all scenarios"):
        read_shop(stoch="INDEP DISCRETE\n" + "\n".join(lines))


def test_read_smps_rejects_two_values_in_one_outcome(read_shop):
    with pytest.raises(ValueError, match=r"line 5: .* conflicts"):
        read_shop(stoch="BLOCKS DISCRETE\n BL B LATER 1\n RHS DEMAND 10\n RHS DEMAND 30")


@pytest.mark.parametrize("infinity", ["1e30", "1e100", "inf"])
@pytest.mark.parametrize("stages", [(), (ADD_THIRD_STAGE,)])
def test_read_smps_removes_infinite_limits(read_shop, infinity, stages):
    unlimited_stock = ("BOUNDS", f"    RHS STOCK {infinity}\nBOUNDS")
    stoch = "INDEP DISCRETE\n RHS DEMAND 10 .5\n RHS DEMAND 30 .5"
    assert_objective(read_shop(unlimited_stock, ("100.0", infinity), *stages, stoch=stoch), 0)
    # Ordering 20 units costs 40. Rushing them costs 100, with a probability of 0.25.
    stoch = f"INDEP DISCRETE\n RHS DEMAND 20 .25\n RHS DEMAND -{infinity} .75"
    assert_objective(read_shop(*stages, stoch=stoch), 25)


def test_read_smps_requires_a_period_for_each_name_in_explicit_format(read_shop):
    implicit = SHOP_TEXTS["tim"].partition("PERIODS")[2]
    explicit = (
        " EXPLICIT\n NOW\n LATER\nROWS\n BUDGET NOW\n STOCK LATER\n DEMAND LATER\n"
        "COLUMNS\n ORDER NOW\n SELL LATER\n RUSH LATER\nENDATA\n"
    )
    assert_objective(read_shop((implicit, explicit)), 70)
    with pytest.raises(ValueError, match="assigns no period to 'RUSH'"):
        read_shop((implicit, explicit.replace(" RUSH LATER\n", "")))
