"""Salvaña and Jun's Table 2 on the published subsets: seven families at six sites.

    python scripts/reproduce_cov3d.py DATA_FOLDER [--sites 1 4] [--families I1 B1] [--nugget]

Each row is what `dpcmpi cov3d` and `dpcmpi score` give. Here the families share their common
stages, and no grid is mapped.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dpcmpi.models.cov3d.estimation import Estimator, Singular
from dpcmpi.models.cov3d.fit import criteria, scaled
from dpcmpi.models.cov3d.fitted import Fitted
from dpcmpi.models.cov3d.levels import Levels
from dpcmpi.models.cov3d.options import Cov3dOptions
from dpcmpi.parallel.communicator import Communicator

PAIR = ("temperature", "salinity")
FAMILIES = ["I1", "I2", "I3", "B1", "B2", "B3", "B4"]


def held_out_error(fitted: Fitted, test: Levels, column: int) -> float:
    """The mean squared error of one quantity, given the other on the same profile."""
    given = test.values.copy()
    given[:, column] = np.nan
    mean, _ = fitted.predict(test._replace(values=given), latent=False)
    return float(np.mean((mean[:, column] - test.values[:, column]) ** 2))


def print_site(folder: Path, site: int, families: list[str], options: Cov3dOptions) -> None:
    train, test = (
        Levels.of(pd.read_csv(folder / f"residuals_site{site}_{part}.csv.gz"), PAIR)
        for part in ("train", "test")
    )
    data, scales = scaled(train)
    estimator = Estimator(data, options, Communicator())
    for family in families:
        try:
            best = estimator.fit(family)
        except Singular:
            print(f"| {site} | {family} | singular |" + " |" * 6, flush=True)
            continue
        scores = criteria(best, data, scales)
        fitted = Fitted(options, best.model, data, scales, None)
        cells = [
            str(site),
            family if best.optimum.converged else f"{family} (unconverged)",
            str(scores["n_parameters"]),
            *(f"{scores[name]:,.1f}" for name in ("log_likelihood", "aic")),
            *(f"{held_out_error(fitted, test, column):.3g}" for column in range(2)),
            *(f"{value:.3g}" for value in best.model.ranges),
        ]
        print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sites", type=int, nargs="+", default=range(1, 7))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--likelihood", choices=["exact", "vecchia"], default="exact")
    parser.add_argument("--nugget", action="store_true")
    arguments = parser.parse_args()
    options = Cov3dOptions(likelihood=arguments.likelihood, nugget=arguments.nugget)
    print("| site | family | parameters | log-likelihood | AIC | MSE T | MSE S | km | dbar |")
    print("|---" * 9 + "|")
    for site in arguments.sites:
        print_site(arguments.folder, site, arguments.families, options)
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
