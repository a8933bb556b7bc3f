import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close


def test_statistics_of_a_correlated_table_come_from_its_copula():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 1500)
    y = x[:, 0] + x[:, 1] + 0.3 * x[:, 0] * x[:, 1]
    pce = uq.PCE.fit(x, y)
    assert pce.loo_error < 1e-20 and isinstance(pce.inputs.copula, uq.GaussianCopula)
    close([pce.mean, pce.std, pce.covariance**0.5], [y.mean(), y.std(), y.std()], 0, 0.03)
    close(pce.quantile(0.9), np.quantile(y, 0.9), 0.06)
    with pytest.warns(uq.ConvergenceWarning, match="Shapley"):
        pce.sobol_indices()
    close(uq.sensitivity(pce, pce.inputs).shapley, [0.5, 0.5], 0, 0.04)


def test_weak_correlations_of_many_columns_add_up():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(20), 0.03 + 0.97 * np.eye(20), 3000)
    close(uq.PCE.fit(x, x.sum(axis=1), degree=1).std, x.sum(axis=1).std(), 0.02)


def test_a_dependence_that_no_copula_holds_is_flagged():
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, 500)
    x = np.column_stack([a, a**2 + 0.05 * rng.normal(size=500)])
    pce = uq.PCE.fit(x, x[:, 1] - a**2, degree=2)
    with pytest.warns(uq.JaxUQWarning, match="not to be trusted"):
        assert pce.std > 0.1


@pytest.mark.validation
def test_the_power_plant(reference_table):
    table, errors = reference_table("ccpp.csv"), []
    for _, order in reference_table("ccpp_shuffles.csv").items():
        halves = np.array_split(order.to_numpy(), 2)
        for train, test in (halves, halves[::-1]):
            pce = uq.PCE.fit(table.iloc[train, :4], table.PE.iloc[train])
            errors.append(np.abs(np.asarray(pce(table.iloc[test])) - table.PE.iloc[test]).mean())
    print(f"mean absolute error {np.mean(errors):.3f} MW", np.round(errors, 3))
    assert np.mean(errors) <= 3.11
    close([pce.mean, pce.std], [table.PE.mean(), table.PE.std()], 0, 1.0)
