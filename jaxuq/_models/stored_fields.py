"""The names under which run stores know the fields of jaxuq's own objects.

An object that is bound to a model, such as a `RandomField`, is part of the model's identity, which
is a hash of the names and the values of its fields. Users' stores hold such hashes, so a field that
is renamed or added after a release must be listed here. A test compares them with the release's.
"""

import dataclasses
from typing import Any

from jaxuq._core.module import is_ours

# For a class and its subclasses, words `stored=attribute`. A field after a bare `=` is left out.
_RENAMED = {
    "BayesianKriging": "_mixture=_model _loo_residuals=_residuals _kernel_label=_kernel_label",
    "BlockCopula": "_places=_columns _width=_n_inputs",
    "BootstrapPCE": "_scatter=_predictor",
    "Cells": "reach=training_range",
    "Diagnostics": "misfit=interpolation_error",
    "Features": "sites=points",
    "Fragility": "_scores=_probits",
    "HierarchicalPCE": "_laws=_inputs",
    "LowFidelityTrend": "=variance",
    "NetworkEnsemble": "of_x=x_scaling of_y=y_scaling",
    "Piecewise": "of_y=output_scaling",
    "Predictor": "frame=scales",
    "Process": "back=trend_projection",
    "RandomField": "_shapes=_scaled_modes",
    "Recursion": "reach=output_range",
    "Sensitivity": "_shown=_measure_names _drawn=_n_plotted",
    "SupportVectorModel": "of_x=x_scaling of_y=y_scaling sites=points",
    "VineCopula": "_wish=_preferred_order",
    "Warped": "own=scores other=base_scores",
    "_BootstrapPredictor": (
        "roots=covariance_factors sites=points used=mask misses=squared_residuals"
    ),
}


def stored_fields(instance: Any) -> dict[str, Any]:
    """The fields of any dataclass, under the names that run stores know them by."""
    names = {field.name: field.name for field in dataclasses.fields(instance)}
    ours = [cls.__name__ for cls in type(instance).__mro__ if is_ours(cls)]
    for word in " ".join(_RENAMED.get(name, "") for name in ours).split():
        stored, attribute = word.split("=")
        names[attribute] = stored
    values = {stored: getattr(instance, attribute) for attribute, stored in names.items() if stored}
    # Our objects name a family of ours, such as that of a p-box, without its module.
    families = {k: v.__name__ for k, v in values.items() if isinstance(v, type) and is_ours(v)}
    return values | families if ours else values
