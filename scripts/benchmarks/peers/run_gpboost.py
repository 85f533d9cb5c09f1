"""GPBoost on the residuals of a smooth seasonal mean: TRAIN TEST OUT.npy SPACING SHIPS(0 or 1).

The mean is a ridge regression on Gaussian bumps times a level, a trend and two harmonics, and with
SHIPS on the platforms too. The residuals get a space-time exponential covariance, by Vecchia's
approximation with 20 neighbours. Only GPBoost's fit is timed.
"""

import json
import sys
import time

import gpboost
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve
from scipy.spatial import KDTree

train, test = (pd.read_csv(name).dropna(subset="temperature") for name in sys.argv[1:3])
spacing, ships = float(sys.argv[4]), sys.argv[5] == "1"
both, fitted = pd.concat([train, test]), np.arange(len(train) + len(test)) < len(train)
days = (pd.to_datetime(both.time, utc=True) - pd.Timestamp("1970", tz="UTC")) / pd.Timedelta("1D")
days, place = days.to_numpy(), both[["lon", "lat"]].to_numpy()

centres = np.unique(np.round(place[fitted] / spacing), axis=0)
apart = KDTree(place / spacing).sparse_distance_matrix(KDTree(centres), 3, output_type="coo_matrix")
apart.data = np.exp(-(apart.data**2) / 2)
bumps = sparse.hstack(
    [apart, np.full((len(both), 2), 10.0) * np.c_[np.ones(len(both)), place[:, 1] / 10]]
)
angle, decades = 2 * np.pi * days / 365.2425, (days - days.mean()) / 3652.425
waves = [0.5 / k * wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
blocks = [sparse.diags_array(each) @ bumps for each in (np.ones(days.size), 0.05 * decades, *waves)]
if ships:
    blocks.append(sparse.csr_array(0.3 * pd.get_dummies(both.platform).to_numpy(float)))
design = sparse.hstack(blocks, format="csr")
gram = (design[fitted].T @ design[fitted]).toarray() + np.eye(design.shape[1])
mean = design @ solve(gram, design[fitted].T @ train.temperature.to_numpy(), assume_a="pos")

coordinates = np.column_stack(
    [days, place[:, 0] * np.cos(np.radians(place[:, 1].mean())), place[:, 1]]
)
began = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=coordinates[fitted],
    cov_function="matern_space_time",
    cov_fct_shape=0.5,
    gp_approx="vecchia",
    num_neighbors=20,
)
model.fit(train.temperature.to_numpy() - mean[fitted])
seconds = time.perf_counter() - began
found = model.predict(gp_coords_pred=coordinates[~fitted], predict_var=True, predict_response=True)
np.save(sys.argv[3], [test.temperature, mean[~fitted] + found["mu"], np.sqrt(found["var"])])
alone = float(np.sqrt(np.mean((test.temperature - mean[~fitted]) ** 2)))
print(
    json.dumps(
        {"fit_seconds": seconds, "rmse_of_mean_alone": alone, "version": gpboost.__version__}
    )
)
