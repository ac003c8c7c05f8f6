"""Applies all reformulations to a model, in their required order."""

from bvi._model.model_data import ModelData
from bvi._model.reformulations.dispersion import reformulate_dispersion
from bvi._model.reformulations.epigraph import EpigraphTerms, reformulate_nonsmooth_terms
from bvi._model.reformulations.expectations import reformulate_expectations
from bvi._model.reformulations.norms import reformulate_norms


def reformulate_model(model_data: ModelData) -> tuple[ModelData, list[EpigraphTerms]]:
    """Return a smooth copy of `model_data` without expectations, and its epigraph variables."""
    smooth_model = model_data.copy_for_reformulation()
    dispersion_terms = reformulate_dispersion(smooth_model)
    # Expectations precede the rest, because their integrands may be nonsmooth.
    reformulate_expectations(smooth_model)
    norm_terms = reformulate_norms(smooth_model)
    return smooth_model, dispersion_terms + norm_terms + reformulate_nonsmooth_terms(smooth_model)
