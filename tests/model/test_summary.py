"""The text that `str(model)` returns."""

from tests.model.builders import build_oligopoly_model


def test_summary_names_variables_parameters_expressions_and_constants():
    model, *_ = build_oligopoly_model(["a", "b"])
    model.solve()
    assert all(name in str(model) for name in ("sales", "intercept", "price", "cost"))
