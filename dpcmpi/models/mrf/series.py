"""Block draws of time series, which single-site updates barely move when ties are tight."""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.mrf.graph import Graph
from dpcmpi.numerics.jit import jit


@jit
def draw_series(
    weight: NDArray, pull: NDArray, ties: NDArray, normals: NDArray, out: NDArray
) -> None:
    """Draw x from exp(sum of pull x - weight x^2 / 2 - ties (x_next - x)^2 / 2).

    Filters forwards in information form, in which nothing is subtracted, so ties may exceed
    weights by any factor. Overwrites `weight` and `pull`.
    """
    last = out.size - 1
    for at in range(last):
        passed = ties[at] / (weight[at] + ties[at])
        weight[at + 1] += passed * weight[at]
        pull[at + 1] += passed * pull[at]
    out[last] = pull[last] / weight[last] + normals[last] / math.sqrt(weight[last])
    for at in range(last - 1, -1, -1):
        variance = 1 / (weight[at] + ties[at])
        out[at] = (pull[at] + ties[at] * out[at + 1]) * variance + normals[at] * math.sqrt(variance)


@jit
def draw_bins(
    graph: Graph,
    precision: NDArray,
    weight: NDArray,
    pull: NDArray,
    normals: NDArray,
    field: NDArray,
) -> None:
    """Each bin's whole series in turn. `weight` and `pull` are the data's, and are spoilt."""
    sites, edges, next_edge = graph.side_sites, graph.side_edges, graph.next_edge
    ties = np.empty(graph.periods)
    for first in range(0, field.size, graph.periods):
        end = first + graph.periods
        for site in range(first, end):
            ties[site - first] = precision[next_edge[site]]
            for side in range(4):
                tie = precision[edges[site, side]]
                weight[site] += tie
                pull[site] += tie * field[sites[site, side]]
        draw_series(weight[first:end], pull[first:end], ties, normals[first:end], field[first:end])
