"""A user's sparse solver, written with public names only."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs([uq.Uniform(-1, 1)] * 4)
X = np.asarray(INPUTS.sample(40, method="lhs", key=0))
A, B, C, _ = X.T
Y, MEAN, VARIANCE = 2 + A + 3 * A * B + C**2, 7 / 3, 1 / 3 + 1 + 4 / 45


class Greedy(uq.SparseSolver):
    """Orthogonal matching pursuit for a fixed number of steps."""

    n_steps: int = 8

    def select(self, matrix, y, multi_indices):
        terms, residual = [0], y
        weights = np.linalg.norm(matrix, axis=0) * (1 + multi_indices.sum(axis=1))
        for _ in range(self.n_steps):
            terms.append(np.argmax(np.abs(residual @ matrix) / weights))
            residual = y - matrix[:, terms] @ np.linalg.lstsq(matrix[:, terms], y)[0]
        return terms


def solver_of(function):
    class Custom(uq.SparseSolver):
        def select(self, matrix, y, multi_indices):
            return function(matrix, y, multi_indices)

    return Custom()


@pytest.mark.parametrize("options", [{"degree": 4}, {"degree": range(1, 5)}, {"q": 0.75}, {}])
def test_it_recovers_a_polynomial_with_a_fixed_or_an_adaptive_degree(options):
    pce = uq.PCE.fit(X, Y, INPUTS, solver=Greedy(), **options)
    close([pce.mean, pce.variance], [MEAN, VARIANCE])
    assert pce.n_terms == 4 and "Greedy" in repr(pce) and pce.cross_validation_error() < 1e-20


def test_several_outputs_and_gradients():
    y = np.c_[Y, np.ones(40), B**3]
    close(uq.PCE.fit(X, y, INPUTS, degree=3, solver=Greedy()).variance, [VARIANCE, 0, 1 / 7])
    gradients = np.c_[1 + 3 * B, 3 * A, 2 * C, 0 * A]
    for degree in (3, None):
        options = {"degree": degree, "solver": Greedy(), "gradients": gradients[:7]}
        close(uq.PCE.fit(X[:7], Y[:7], INPUTS, **options).variance, VARIANCE)


def test_the_other_families_take_it():
    options = {"degree": 3, "solver": Greedy(12)}
    reduced = uq.ReducedPCE.fit(X, np.outer(Y, [1, 2]), INPUTS, **options)
    close(reduced.variance, [VARIANCE, 4 * VARIANCE])
    bootstrapped = uq.BootstrapPCE.fit(X, Y, INPUTS, **options)
    close(bootstrapped.predict(X).mean, Y)
    assert "Greedy" in repr(reduced.scores) and "Greedy" in repr(bootstrapped)


def test_its_expansion_is_traced_saved_and_loaded(tmp_path):
    y = np.exp(A) + B
    pce = uq.PCE.fit(X, y, INPUTS, degree=3, solver=Greedy(3))
    close(jax.jit(lambda own: own.refit(2 * y).mean)(pce), 2 * pce.mean)
    uq.save(tmp_path / "pce.uq", [pce, Greedy(5)])
    loaded, solver = uq.load(tmp_path / "pce.uq", custom=[Greedy])
    assert solver.n_steps == 5 and "Greedy" in repr(solver)
    close(loaded(X), pce(X), 0)
    close(loaded.cross_validation_error(), pce.cross_validation_error(), 0)


def test_the_hook_gets_the_basis_and_a_standardised_output_and_may_return_a_mask():
    def additive(matrix, y, multi_indices):
        basis = uq.functional.PolynomialBasis(INPUTS, 2)
        close(matrix, basis(X), atol=1e-13)
        close(multi_indices, basis.multi_indices)
        close(y, (Y - Y.mean()) / Y.std())
        assert not (matrix.flags.writeable or y.flags.writeable)
        return np.count_nonzero(multi_indices, axis=1) == 1

    pce = uq.PCE.fit(X, Y, INPUTS, degree=2, solver=solver_of(additive))
    psi = np.c_[np.ones(40), X, X**2]
    close(pce(X), psi @ np.linalg.lstsq(psi, Y)[0])


def test_no_terms_and_too_many_terms():
    close(uq.PCE.fit(X, Y, INPUTS, degree=2, solver=solver_of(lambda *_: [])).mean, Y.mean())
    every = solver_of(lambda matrix, *_: range(matrix.shape[1]))
    pce = uq.PCE.fit(X[:12], np.exp(Y[:12]), INPUTS, degree=3, solver=every)
    assert pce.n_terms == 11 and pce.loo_error > 0.05


@pytest.mark.parametrize("found", [None, 3, [0.5], [-1], [15], [[1]], [True], ([1, 2], 0.1)])
def test_a_wrong_result_is_refused(found):
    with pytest.raises(uq.JaxUQError, match=r"Custom.select` must return .* from 0 to 14"):
        uq.PCE.fit(X, Y, INPUTS, degree=2, solver=solver_of(lambda *_: found))


@pytest.mark.parametrize("kind", [uq.LARS, uq.LASSO, uq.OMP, uq.SubspacePursuit, uq.BCS, uq.OLS])
def test_a_built_in_solver_chooses_the_same_terms_through_the_hook(kind):
    y = np.exp(A * B) + np.abs(C)
    solvers = kind(), solver_of(kind().select)
    direct, wrapped = (uq.PCE.fit(X, y, INPUTS, degree=3, solver=own) for own in solvers)
    close(wrapped.multi_indices, direct.multi_indices)
    close(wrapped.coefficients, direct.coefficients, 1e-7)
    with pytest.raises(uq.JaxUQError, match="first column is 1"):
        kind().select(X, y, np.eye(4))


def test_a_subclass_of_a_built_in_solver_may_override_the_hook():
    class TwoTerms(uq.LARS):
        def select(self, matrix, y, multi_indices):
            return super().select(matrix, y, multi_indices)[:2]

    pce = uq.PCE.fit(X, Y, INPUTS, degree=2, solver=TwoTerms(weighted=False))
    assert pce.multi_indices.tolist() == [[0, 0, 0, 0], [1, 1, 0, 0]]


def test_a_static_option_lets_the_expansion_pass_through_jit():
    class Linear(uq.SparseSolver):
        kind: str = eqx.field(static=True, default="a")

        def select(self, matrix, y, multi_indices):
            return multi_indices.sum(axis=1) <= 1

    x = np.linspace(0, 1, 8)
    pce = uq.PCE.fit(x, 2 * x, uq.Inputs([uq.Uniform(0, 1)]), degree=2, solver=Linear())
    close(jax.jit(lambda p: p.mean)(pce), 1)
