"""The one interface through which every kind of mixed model serves `integrate=`.

A mixed model predicts for a typical group, whose random effects are 0. Under a nonlinear link that
is not the mean over groups. `integrate=` asks for that mean, and each kind of model computes it in
a subclass of `Population`, which it keeps in `Model.population`.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from lsmjax.model.model import Model


class Population(abc.ABC):
    """The distribution of a model's random effects, and the means over that distribution.

    A subclass must define `integrate`. The other methods have defaults, which only a model whose
    variances are estimated parameters needs to replace, so that it can be pooled and simulated.
    """

    @abc.abstractmethod
    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        """Return a model that predicts the mean response over the effects of new groups.

        Args:
            model: The model that holds this population, with any `tran=` that the user declared.
            groups: The grouping variables to integrate over. If it is empty, all of them are.
        """

    def __call__(self, model: Model, groups: Sequence[str]) -> Model:
        """Integrate. `Model.population` is public as a function of these two arguments."""
        return self.integrate(model, groups)

    @property
    def term_names(self) -> tuple[str, ...]:
        """The names of the random terms whose covariances are estimated parameters."""
        return ()

    def covariance_matrices(self, model: Model) -> list[np.ndarray]:
        """Return the estimated covariance matrices, which `pool` averages over imputations."""
        return []

    def integrate_around(
        self, model: Model, groups: Sequence[str], centres: Sequence[np.ndarray]
    ) -> Model:
        """Integrate, with variance parameters that are linear in the covariances around `centres`.

        Rubin's rules average the parameters of several fits. If those are linear in the
        covariances around the same point, it is the covariances that are averaged.

        Args:
            model: The model that holds this population.
            groups: The grouping variables to integrate over. If it is empty, all of them are.
            centres: One matrix for each of `covariance_matrices`.
        """
        return self.integrate(model, groups)

    def draws_as_cholesky_factors(
        self, groups: Sequence[str], estimate: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        """Turn normal draws of the parameters that `integrate` added into those to simulate with.

        Args:
            groups: The grouping variables that were integrated over.
            estimate: The estimate of the added parameters, of shape (parameters,).
            draws: Normal draws around that estimate, of shape (draws, parameters).
        """
        return draws


@dataclasses.dataclass(frozen=True)
class _FunctionPopulation(Population):
    """A plain function, which an outside adapter may give as `Model.population`."""

    function: Callable[[Model, Sequence[str]], Model]

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        return self.function(model, groups)


def population_of(model: Model) -> Population:
    """Return the population of a model that is known to have random effects."""
    assert model.population is not None
    if isinstance(model.population, Population):
        return model.population
    return _FunctionPopulation(model.population)
