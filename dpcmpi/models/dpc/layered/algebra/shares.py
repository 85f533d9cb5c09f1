"""Which strips hold each knot, and which one of them owns it.

A strip holds the knots that reach its rows. Fine knots near its edges, the *halo*, are held by its
neighbours too, and coarse knots and platforms' offsets by many strips.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import Footing, Rows
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.loans import Loan


def _owners(knots: NDArray, held: dict[int, NDArray]) -> NDArray[np.intp]:
    """Each knot's holders draw lots for it, so that they own equal shares of their halos."""
    owner, least = np.zeros(knots.size, np.intp), np.full(knots.size, np.iinfo(np.uint64).max)
    for rank, common in held.items():
        lots = hash_integers(rank, knots[common], knots[common])
        wins = lots <= least[common]
        owner[common[wins]], least[common[wins]] = rank, lots[wins]
    return owner


class DesignShare:
    """A strip's rows of the design matrix B. Building it is collective."""

    def __init__(self, footing: Footing, strip: Strip, rows: Rows | None = None) -> None:
        """`rows` are the strip's, if they are only a part of the footing's."""
        self.footing, self.strip, self.rows = footing, strip, rows or footing.rows
        self.knots: list[NDArray[np.int64]] = []
        """Those of all the strips, by level."""
        self.held: list[dict[int, NDArray[np.intp]]] = []
        """By level and rank, those of this strip's knots that the other one holds."""
        self._owner: list[NDArray[np.intp]] = []
        for listed in footing.knots:
            own, every = listed[:-1], strip.team.allgather(listed[:-1])
            held = {rank: np.flatnonzero(np.isin(own, each)) for rank, each in enumerate(every)}
            self._owner.append(_owners(own, held))
            self.held.append({r: x for r, x in held.items() if x.size and r != strip.team.rank})
            self.knots.append(np.unique(np.concatenate(every)))
        self.owned = [owner == strip.team.rank for owner in self._owner]
        self.whole = Design.over(footing.basis, self.knots)
        """The design of all the strips, by which stored coefficients are numbered."""

    def loan(self, design: Design, sheets: NDArray) -> Loan:
        """Of some sheets' coefficients, from their owners to their other holders."""
        lent: dict[int, list[NDArray]] = {}
        borrowed: dict[int, list[NDArray]] = {}
        for sheet in sheets:
            owner = self._owner[sheet["level"]]
            for rank, common in self.held[sheet["level"]].items():
                for plan, lender in ((lent, self.strip.team.rank), (borrowed, rank)):
                    numbers = design.numbers(sheet, common[owner[common] == lender])
                    plan.setdefault(rank, []).append(numbers)
        joined = ({r: np.concatenate(x) for r, x in plan.items()} for plan in (lent, borrowed))
        return Loan(self.strip.team, *joined)

    def numbers(self, design: Design, layers: NDArray) -> NDArray[np.int64]:
        """Those in `whole` of a design's resident coefficients, or -1 where the knot is none."""
        found = np.full(design.resident, -1)
        for layer in layers:
            own = self.footing.knots[layer["level"]][:-1]
            there = np.searchsorted(self.knots[layer["level"]], own)
            theirs = self.whole.numbers(self.whole.layers[layer["number"]], there)
            found[design.numbers(layer, np.arange(own.size))] = theirs
        return found
