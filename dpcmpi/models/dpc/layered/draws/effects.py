"""How the mean field changes along the sea bed's or a covariate's axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dpcmpi.models.dpc.layered.draws.field import Batch, Field
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.study.axes import Axis
from dpcmpi.models.dpc.study.records import SAMPLED_ROWS
from dpcmpi.results.intervals import summarise

PLACES, VALUES = 200, 41


def effect(
    training: Training, number: int, axis: Axis, batches: Iterable[tuple[int, Batch]], unit: float
) -> dict[str, Any]:
    """Over the rows' range: the mean over their places, less that at the axis's typical value."""
    where, layers = training.evenly(SAMPLED_ROWS), training.basis.layers
    ends = np.linspace(where.axes[:, number].min(), where.axes[:, number].max(), VALUES)
    positions = np.append(ends, axis.position(np.array([axis.typical])))
    some = np.linspace(0, where.lon.size - 1, PLACES).astype(int)
    asked = where.subset(np.repeat(some, positions.size))
    asked.axes[:, number], asked.time[:] = np.tile(positions, PLACES), 0
    field, draws = Field(training, asked, streamed=False), []
    own = np.array([each.axis == number and each.term == "mean" for each in layers])
    for count, batch in batches:
        curve = field.evaluate(*field.take_up(batch), own).reshape(PLACES, positions.size, -1)
        draws.append(unit * (curve[:, :-1] - curve[:, -1:]).mean(axis=0).T[:count])
    mean, _, lower, upper, _ = summarise(np.concatenate(draws))
    about: dict[str, Any] = {
        "units": axis.grid and axis.grid.units,
        "logarithmic": not np.isnan(axis.shift),
    }
    about |= {
        "typical": axis.typical,
        "held": axis.grid is None,
        "values": axis.value(ends).tolist(),
    }
    return about | {"mean": mean.tolist(), "lower": lower.tolist(), "upper": upper.tolist()}
