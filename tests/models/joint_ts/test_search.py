import numpy as np

from dpcmpi.models.joint_ts import search
from dpcmpi.models.joint_ts.design import Design, Sites
from dpcmpi.models.joint_ts.fit import lattice_for
from dpcmpi.models.joint_ts.gaussian import Priors, Problem
from dpcmpi.models.joint_ts.options import JointOptions, Specification
from dpcmpi.parallel.communicator import Communicator
from tests.models.joint_ts.conftest import floats


def judge_of(sites):
    lattice = lattice_for(JointOptions(knots=(3, 3, 3)), sites)
    priors = Priors(lattice.precision((0.01, 1.0)), 2.0, 0.01)
    return search.Judge(Design.widest(lattice, sites), priors, sites, Communicator())


def test_errors_from_gram_matrices_equal_those_of_refitting_each_fold():
    sites = Sites.of(floats(200))
    judge, choice = judge_of(sites), Specification((0.002, 0.01, 0.005, 0.02), True, "temperature")
    trial, design, errors = judge.best([choice]), judge.widest.specified(choice), [[], []]
    for fold in range(search.FOLDS):
        out = np.arange(sites.size) % search.FOLDS == fold
        mean = Problem.of(design, judge.priors, sites.take(~out)).conditional(trial.variances).at()
        for variable in (0, 1):
            fitted = design.matrix(variable, sites.take(out)) @ mean[design.block(variable)]
            errors[variable].extend(fitted - sites.value(variable)[out])
    np.testing.assert_allclose(trial.rmse, np.sqrt(np.mean(np.square(errors), axis=1)), 1e-5)


def test_search_recovers_all_four_rates_and_the_regressors():
    random, sites = np.random.default_rng(3), Sites.of(floats(1500))
    truth = Specification((0.002, 0.012, 0.006, 0.003), False, "none")
    design = judge_of(sites).widest.specified(truth)
    unknowns = np.zeros(design.size)
    unknowns[design.latent] = random.normal(0, 3, design.lattice.size)
    sites = sites._replace(temperature=np.zeros(sites.size), salinity=np.zeros(sites.size))
    for variable in (0, 1):
        mean = design.matrix(variable, sites) @ unknowns[design.block(variable)]
        sites.value(variable)[:] = random.normal(mean, 0.3)
    judge = judge_of(sites)
    found = search.choose(judge, None, None, None)
    assert np.abs(np.log2(np.divide(found.decay, truth.decay))).max() < 0.5
    assert search.choose(judge, truth.decay, None, None) == truth


def test_search_keeps_the_months_of_a_seasonal_field():
    assert search.choose(judge_of(Sites.of(floats(200))), (0.002, 1, 0.2, 1), None, None).seasonal
