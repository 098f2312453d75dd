"""Estimators for scikit-learn and dask-ml, over `dsub.fit`."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("dsub.sklearn needs scikit-learn. Install it: pip install scikit-learn")

from dsub.sklearn.estimators import Classifier, Regressor
from dsub.sklearn.logistic import LogisticRegression

__all__ = ["Classifier", "LogisticRegression", "Regressor"]
