"""The check of a run's predicted totals against those observed."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from dpcmpi.models.dpc.validation.totals import differs, overall_ratio
from dpcmpi.report import style
from dpcmpi.report.models.dpc_questions import Questions
from dpcmpi.report.parts import Panel, Section, Table
from dpcmpi.report.plots import annotate, figure, note_numbers


class Totals(Questions):
    """Only a variable that is never negative has them, and neither temperature nor salinity."""

    @property
    def _totals(self) -> dict[str, list]:
        return self._run.summary.get("assessment", {}).get("totals", {})

    @figure("half")
    def totals(self, ax: Axes) -> None:
        """The mean of each year's observations, with two standard errors, and the mean that the
        model predicts for the same rows. If the predictions lie lower, or are flatter, so is any
        index that is made from this run."""
        self._need(found := self._totals, "check of its totals")
        year, rows = np.array(found["year"]), np.array(found["n"])
        observed, predicted, se = (found[name] / rows for name in ("observed", "predicted", "se"))
        bars = np.minimum(2 * se, observed), 2 * se
        ax.errorbar(year, observed, bars, fmt="o", color=style.INK, markersize=3, label="Observed")
        ax.plot(year, predicted, "D", color=style.SERIES[1], markersize=4, label="Predicted")
        ax.set_ylim(bottom=0)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        ax.legend()
        label = self._label(name=f"mean {self._variable()} of a row")
        annotate(ax, "Predicted and observed, by year", "Year", label)
        note_numbers(ax, year=year, rows=rows, observed=observed, predicted=predicted, se=se)

    def _totals_sections(self) -> list[Section]:
        if not (found := self._totals):
            return []
        columns = (found[name] for name in ("year", "n", "observed", "predicted"))
        rows = [
            (str(year), count, seen, predicted, predicted / seen if seen else "", "differs" * far)
            for year, count, seen, predicted, far in zip(
                *columns, differs(found).tolist(), strict=True
            )
        ]
        headings = "Year", "Rows", "Observed", "Predicted", "Ratio", ""
        table = Table("Totals by year", headings, rows, folded=True, decimals={"Ratio": 2})
        text = f"Over all rows, the predicted total is {overall_ratio(found):.2f} of the observed."
        return [Section("Totals", [Panel("totals"), table], text)]
