"""What a run reports of theta, in the data's units."""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import DAY, OFFSETS, STEPS
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.basis import Basis

MONTHS_PER_DECADE = 120


def typical_amplitude(training: Training, theta: NDArray) -> float:
    """Its geometric mean over the rows."""
    gammas = theta[len(training.basis.layers) + 1 :]
    return math.exp((gammas * training.gamma_weights).sum())


def layer_variances(training: Training, theta: NDArray) -> NDArray[np.float64]:
    """At a typical row."""
    is_local = np.array([layer.local for layer in training.basis.layers])
    return training.basis.variances(theta) * typical_amplitude(training, theta) ** (2 * is_local)


def reported(training: Training, theta: NDArray, unit: float) -> dict[str, NDArray]:
    """The sd of each term, of the noise and of each layer, at a typical row.

    The regional trend counts in no term, since its sd is little more than its prior.
    """
    basis = training.basis
    term = np.array([basis.term_of(layer) for layer in basis.layers])
    variance = layer_variances(training, theta) * unit**2
    variance[np.isin(term, ["trend", "regional trend"])] *= (
        2 * MONTHS_PER_DECADE / basis.months
    ) ** 2
    found = {}
    for name in dict.fromkeys(term[term != "regional trend"].tolist()):
        key = f"{name}_sd" if name in OFFSETS else f"{name}_layers_sd"
        found[key] = np.sqrt(variance[term == name].sum())
    noise = math.exp(theta[len(basis.layers)]) * typical_amplitude(training, theta) * unit
    return found | {"noise_sd": np.array(noise), "layer_sd": np.sqrt(variance)}


def layer_labels(basis: Basis, axis_names: list[str]) -> list[str]:
    """Such as "weather 0.5 deg 4 d": the term, and how far apart its knots are."""
    labels = []
    for layer in basis.layers:
        words = [layer.term]
        if layer.term not in STEPS:
            words.append(f"{basis.spacing_of(layer.level):.3g} deg")
        if layer.stepped or (layer.term == "regional" and layer.months):
            words.append("by year" if basis.yearly else "by month")
        elif layer.months:
            words.append(f"{layer.months / DAY:.0f} d")
        elif layer.term == "regional":
            words.append("by epoch")
        if layer.intervals:
            words.append(f"{axis_names[layer.axis]} in {layer.intervals}")
        labels.append(" ".join(words))
    return labels
