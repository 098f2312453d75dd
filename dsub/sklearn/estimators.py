"""A classifier and a regressor. They turn arrays into a table, and call `dsub.fit`."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_random_state

from dsub.api.fitting import fit
from dsub.arrays import Floats
from dsub.errors import plural
from dsub.families.kinds import Nonlinear
from dsub.model_options import among
from dsub.sklearn.blocks import Chunks, InvalidInput, OnBlock, by_rows, features, invalid_input


class _Linear(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool
    random_state: Any

    def _fit(self, blocks: Chunks, respond: OnBlock, weighted: bool, **options: Any) -> Floats:
        """(linear predictors, 1 + features), the intercept first.

        `respond` gives a block's response and weights. The `options` of `dsub.fit` win over the
        estimator's own.
        """
        default = (f"x{k}" for k in range(self.n_features_in_))
        names = list(getattr(self, "feature_names_in_", default))
        response, weight = _unused("y", names), _unused("weight", names) if weighted else None
        formula = f"{response} ~ ." + f" - {weight}" * weighted + " - 1" * (not self.fit_intercept)
        with invalid_input():
            job = fit(
                formula,
                blocks.frame(partial(_table, names, response, weight, respond)),
                weights=weight,
                seed=_seed(self.random_state),
                **among("sklearn", self.get_params(deep=False)) | options,
            )
            # Arrays in memory are fitted where they are: in a search, that is inside a task.
            self.result_ = job.compute(scheduler=None if blocks.is_lazy else "threads")
        self.n_iter_ = self.result_.passes
        for message in self.result_.warnings:
            kind = UserWarning if self.result_.converged else ConvergenceWarning
            warnings.warn(message, kind, stacklevel=3)
        terms = self.result_._record.coefficients.reshape(-1, len(names) + bool(self.fit_intercept))
        return np.pad(terms, ((0, 0), (int(not self.fit_intercept), 0)))

    def _by_rows(self, x: Any, function: Any) -> Any:
        """The function of the linear predictor, which is (rows,) or (rows, classes)."""
        check_is_fitted(self, "coef_")
        return by_rows(features(self, x, reset=False), partial(self._of_linear(), function))

    def _of_linear(self) -> Any:
        return partial(_of_linear, np.array(self.coef_), np.array(self.intercept_))


class Regressor(RegressorMixin, _Linear):  # type: ignore[misc]
    """A regression of any of `dsub.fit`'s families, whose arguments these are.

    After `fit` it has `coef_`, `intercept_`, and `result_`: the `dsub.Fit`, with standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> from dsub.sklearn import Regressor
    >>> X = np.arange(8.0)[:, None]
    >>> Regressor().fit(X, [1, 3, 5, 8, 8, 11, 13, 15]).coef_.round(1).tolist()
    [2.0]
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        ridge: float = 0.0,
        lasso: float = 0.0,
        fit_intercept: bool = True,
        method: Any = "auto",
        n: int | None = None,
        pilot: int | None = None,
        tolerance: float = 0.1,
        random_state: Any = None,
    ) -> None:
        self.family, self.fit_intercept = family, fit_intercept
        self.ridge, self.lasso = ridge, lasso
        self.method, self.n, self.pilot, self.tolerance = method, n, pilot, tolerance
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.family == "multinomial" or isinstance(self.family, Nonlinear):
            raise InvalidInput(
                f"family {self.family!r} predicts no single number. Use Classifier or dsub.fit."
            )
        blocks = Chunks.of(self, X, y, sample_weight, reset=True)
        if not blocks.is_lazy and sample_weight is not None and not blocks.arrays[2].any():
            raise InvalidInput("every sample weight is zero. Give some rows a weight.")
        (terms,) = self._fit(blocks, _as_numbers, sample_weight is not None)
        self.intercept_, self.coef_ = float(terms[0]), terms[1:]
        return self

    def predict(self, X: Any) -> Any:
        """The fitted mean of each row; a lazy Dask array for Dask input."""
        check_is_fitted(self, "coef_")
        return self._by_rows(X, self.result_._record.family.mean)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², block by block."""
        check_is_fitted(self, "coef_")
        predict = partial(self._of_linear(), self.result_._record.family.mean)
        blocks = Chunks.of(self, X, y, sample_weight, reset=False)
        masses, means, spreads, errors = np.array(blocks.each(partial(_squares, predict))).T
        total = spreads.sum() + masses @ (means - np.average(means, weights=masses)) ** 2
        return float(1 - errors.sum() / total if total else not errors.any())


class Classifier(ClassifierMixin, _Linear):  # type: ignore[misc]
    """Logistic regression; multinomial for more than two classes.

    `ridge` is 1/C of scikit-learn's `LogisticRegression`, whose `class_weight` it shares. The
    other arguments are those of `dsub.fit`. After `fit` it has `classes_`, `coef_`, `intercept_`,
    and `result_`: the `dsub.Fit`, with standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> from dsub.sklearn import Classifier
    >>> X = np.arange(8.0)[:, None]
    >>> Classifier().fit(X, [0, 0, 0, 1, 0, 1, 1, 1]).predict(X[[0, 7]]).tolist()
    [0, 1]
    """

    def __init__(
        self,
        *,
        ridge: float = 1.0,
        lasso: float = 0.0,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        method: Any = "auto",
        n: int | None = None,
        pilot: int | None = None,
        tolerance: float = 0.1,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.ridge, self.lasso = ridge, lasso
        self.method, self.n, self.pilot, self.tolerance = method, n, pilot, tolerance
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        ridge, lasso = self._penalties()
        blocks = Chunks.of(self, X, y, sample_weight, reset=True)
        classes, masses = _classes(blocks)
        factors = self._class_factors(classes, masses)
        weighted = sample_weight is not None or factors is not None
        family = "binomial" if len(classes) == 2 else "multinomial"
        if lasso and len(classes) > 2:
            raise InvalidInput(
                "a lasso takes two classes here. For more, use OneVsRestClassifier, or dsub.fit, "
                "whose lasso shrinks each label towards the first."
            )
        respond = partial(_as_codes, classes, factors)
        terms = self._fit(blocks, respond, weighted, family=family, ridge=ridge, lasso=lasso)
        # In scikit-learn no class is the reference, and the classes' coefficients add up to 0.
        if len(classes) > 2:
            terms = np.pad(terms, ((1, 0), (0, 0)))
            terms -= terms.mean(axis=0)
        self.classes_, self.intercept_, self.coef_ = classes, terms[:, 0], terms[:, 1:]
        return self

    def decision_function(self, X: Any) -> Any:
        """(rows,) log odds for two classes, or else (rows, classes). Lazy for Dask input."""
        return self._by_rows(X, np.asarray)

    def predict_proba(self, X: Any) -> Any:
        return self._by_rows(X, _probabilities)

    def predict_log_proba(self, X: Any) -> Any:
        return self._by_rows(X, _log_probabilities)

    def predict(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        return self._by_rows(X, partial(_likeliest, self.classes_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, block by block."""
        check_is_fitted(self, "coef_")
        predict = partial(self._of_linear(), partial(_likeliest, self.classes_))
        blocks = Chunks.of(self, X, y, sample_weight, reset=False)
        right, total = np.sum(blocks.each(partial(_hits, predict)), axis=0)
        return float(right / total)

    def _penalties(self) -> tuple[float, float]:
        return self.ridge, self.lasso

    def _class_factors(self, classes: Any, masses: Floats) -> Floats | None:
        given = self.class_weight
        if given is None:
            return None
        if given == "balanced":
            return np.asarray(masses.mean() / masses)
        if isinstance(given, Mapping):
            factors = [given.get(label, 1.0) for label in classes]
            is_known = set(given) <= set(classes) or set(classes) <= set(given)
            if is_known and all(isinstance(f, numbers.Real) and f > 0 for f in factors):
                return np.array(factors, float)
        raise InvalidInput(
            f'class_weight must be "balanced", or map classes to numbers above 0, not {given!r}.'
        )


def _seed(random_state: Any) -> Any:
    if random_state is None or isinstance(random_state, numbers.Integral):
        return random_state or 0
    return int(check_random_state(random_state).randint(2**31 - 1))


def _unused(name: str, taken: list[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _table(
    names: list[str], response: str, weight: str | None, respond: OnBlock, x: Any, *others: Any
) -> pd.DataFrame:
    frame = pd.DataFrame(x, columns=names, copy=False)
    frame[response], weights = respond(x, *others)
    if weight is not None:
        frame[weight] = weights
    return frame


def _as_numbers(_: Any, y: Any, weights: Any) -> tuple[Floats, Any]:
    with invalid_input():
        return y.astype(float, copy=False), weights


def _as_codes(classes: Any, factors: Any, _: Any, y: Any, weights: Any) -> tuple[Any, Any]:
    # A label that is no class has only rows of weight 0, so any code will do.
    codes = np.maximum(pd.Index(classes).get_indexer(y), 0)
    if factors is not None:
        weights = factors[codes] * (1 if weights is None else weights)
    if len(classes) == 2:
        return codes, weights
    return pd.Categorical.from_codes(codes, list(map(str, classes)), ordered=True), weights


def _classes(blocks: Chunks) -> tuple[Any, Floats]:
    """The sorted labels that have any weight, and that weight."""
    by_block = blocks.without_features().each(_label_masses)
    by_block = [block for block in by_block if len(block[0])] or by_block
    labels, masses = map(np.concatenate, zip(*by_block, strict=True))
    classes, masses = _label_masses(None, labels, masses)
    if len(classes) and not masses.any():
        raise InvalidInput("every sample weight is zero. Give some rows a weight.")
    classes, masses = classes[masses > 0], masses[masses > 0]
    if len(classes) < 2:
        raise InvalidInput(f"y has {plural(len(classes), 'class')}, but a classifier needs two.")
    return classes, masses


def _label_masses(_: Any, y: Any, weights: Any) -> tuple[Any, Floats]:
    with invalid_input():
        codes, labels = pd.factorize(y, sort=True)
        if len(labels):
            # Each label is given twice, since the check warns of labels that do not repeat.
            check_classification_targets(np.repeat(labels, 2))
    return labels, np.bincount(codes, weights, len(labels)).astype(float)


def _of_linear(coefficients: Floats, intercept: Floats, function: Any, x: Floats) -> Any:
    linear = x @ coefficients.T + intercept
    return function(linear[:, 0] if linear.shape[1:] == (1,) else linear)


def _probabilities(linear: Floats) -> Any:
    return expit(np.column_stack([-linear, linear])) if linear.ndim == 1 else softmax(linear, 1)


def _log_probabilities(linear: Floats) -> Any:
    return log_softmax(np.column_stack([0 * linear, linear]) if linear.ndim == 1 else linear, 1)


def _likeliest(classes: Any, linear: Floats) -> Any:
    return classes[(linear > 0).astype(int) if linear.ndim == 1 else linear.argmax(axis=1)]


def _hits(predict: Any, x: Floats, y: Any, weights: Any) -> tuple[float, float]:
    weights = np.ones(len(y)) if weights is None else weights
    return weights @ (predict(x) == y), weights.sum()


def _squares(predict: Any, x: Floats, y: Any, weights: Any) -> tuple[float, ...]:
    """The block's weight, mean, squares about that mean, and squared errors."""
    y, weights = y.astype(float), np.ones(len(y)) if weights is None else weights
    mean = weights @ y / weights.sum() if weights.any() else 0.0
    return weights.sum(), mean, weights @ (y - mean) ** 2, weights @ (y - predict(x)) ** 2
