"""Bring the document of an earlier format up to the present one."""

from typing import Any

# Where format 1 kept each field of a fit: among the estimator's private members.
FORMAT_1_MEMBERS = {
    "covariates": "_covariates_",
    "support": "_support_",
    "curve": "_curve_",
    "band": "_band_",
    "ties": "_ties_",
    "counts": "_counts_",
    "constancy": "_test_",
}


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    return _from_format_1(document) if document["format"] == 1 else document


def current_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """An estimator's stored parameters, less the one that formats 1 to 3 had for its intervals."""
    return {name: value for name, value in parameters.items() if name != "n_resamples"}


def format_1_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The method's own attributes among an estimator's members, less those that follow from Z."""
    others = {*FORMAT_1_MEMBERS.values(), "n_features_in_", "feature_names_in_"}
    return {name: state[name] for name in state if name.endswith("_") and name not in others}


def format_1_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """With the later parameters set to what that format's fits did."""
    spline = {"levels": "separate", "jumps": False} if "smoothing" in parameters else {}
    return parameters | {"margins": None} | spline


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    state, objects = document["state"], document["objects"]
    if not all(name.endswith("_") for name in state):
        raise ValueError("its state is not a fitted model's")
    fields = {name: state[member] for name, member in FORMAT_1_MEMBERS.items()}
    fields["rule"] = document["parameters"]["ties"]
    fields["attributes"] = {"dict": [list(item) for item in format_1_attributes(state).items()]}
    fit = {"type": "fit", "fields": fields}
    parameters = format_1_parameters(document["parameters"])
    return document | {
        "format": 2,
        "parameters": parameters,
        "objects": [*objects, fit],
        "fit": {"object": len(objects)},
    }
