"""What a run reports of theta, in the data's units."""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import OFFSETS, TRANSIENT
from dpcmpi.models.dpc.layered.geometry.basis import Basis

MONTHS_PER_DECADE = 120
_LATTICE_NAMES = {
    "mean": ["mean"],
    "trend": ["trend"],
    "annual": ["annual_sin", "annual_cos"],
    "semiannual": ["semiannual_sin", "semiannual_cos"],
}


def reported(
    basis: Basis, theta: NDArray, gamma_weights: NDArray, unit: float
) -> dict[str, NDArray]:
    """Each term's sd at a typical row, and counterparts of the single lattice's parameters.

    `gamma_weights` gives the mean of the log amplitude over the rows. A `_roughness` is a quarter
    of the variance of the term's difference over the finest spacing.
    """
    layers, gammas = basis.layers, theta[len(basis.layers) + 1 :]
    amplitude, term = (
        math.exp((gammas * gamma_weights).sum()),
        np.array([basis.term_of(each) for each in layers]),
    )
    variance = basis.variances(theta) * unit**2 * [amplitude ** (2 * each.local) for each in layers]
    variance[[each.term == "trend" for each in layers]] *= (
        2 * MONTHS_PER_DECADE / basis.months
    ) ** 2
    spacing = 2.0 ** np.array([each.level for each in layers])
    roughness = variance * -np.expm1(-(spacing**-2)) / 2
    found = {
        f"{name}_sd" if name in OFFSETS else f"{name}_layers_sd": math.sqrt(
            variance[term == name].sum()
        )
        for name in dict.fromkeys(term.tolist())
    }
    found["noise_sd"] = math.exp(theta[len(layers)]) * amplitude * unit
    for name, aliases in _LATTICE_NAMES.items():
        found |= {
            f"{each}_roughness": roughness[term == name].sum() for each in aliases if name in term
        }
    found["log_variance_roughness"] = 2 * gammas[: basis.amplitude_knots.size].var()
    if (transient := np.isin(term, TRANSIENT)).any():
        share, months = (
            variance[transient] / variance[transient].sum(),
            np.array([each.months for each in layers]),
        )
        found["anomaly_roughness"] = roughness[transient].sum()
        found["anomaly_persistence"] = (share * np.exp(-(months[transient] ** -2))).sum()
        found["anomaly_range"] = basis.spacing * math.exp(
            (share * np.log(spacing[transient])).sum()
        )
    return {name: np.array(value) for name, value in found.items()} | {
        "layer_sd": np.sqrt(variance)
    }
