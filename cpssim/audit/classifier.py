"""The scikit-learn classifier that learns true flags from falsified ones."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from cpssim import limits
from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import FlagModel, check_rates
from cpssim.errors import CpssimWarning, InputError, suggest
from cpssim.numerics.arrays import Floats

METHODS = ("likelihood", "gradient", "newton", "joint")

# Words for "over" that sort before their usual opposites: below, ok, pass, low, under.
_EARLY_WORDS_FOR_OVER = ("above", "exceed", "fail", "high", "over")


def _is_recursive(classifier: "TamperAwareClassifier") -> bool:
    if classifier.method == "likelihood":
        raise AttributeError("partial_fit needs method='gradient', 'newton' or 'joint'.")
    return True


class TamperAwareClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier that is fitted to reported flags and predicts the true ones.

    The model is P(reported over | x) = (1 − p − q)·F(wᵀx + b) + q, with p + q < 1. Of the two
    labels the greater (1, True, "yes") means over the limit. Features need no scaling.

    Parameters
    ----------
    method : {"likelihood", "gradient", "newton", "joint"}
        "likelihood" fits all rows at once. The others are the simulator's recursive estimators:
        they make one pass over the rows, and offer `partial_fit`.
    p : float or None
        The share of true exceedances reported as compliant. None estimates it.
    q : float or None
        The share of compliant rows reported as over the limit. None estimates it.
    alpha : float or None
        The ridge penalty of "likelihood" on the weights of standardised features. None chooses
        it from the data.
    shuffle : bool
        Whether `fit` gives a recursive method the rows in a fixed random order, which protects it
        from drift. Without it, `fit` does what `partial_fit` does.

    Attributes
    ----------
    p_, q_ : float
        The rates, given or estimated. Misfit also raises them, so they are no proof of tampering.
    coef_ : ndarray of shape (1, n_features)
    intercept_ : ndarray of shape (1,)
    classes_ : ndarray of shape (2,)
    """

    def __init__(
        self,
        method: str = "likelihood",
        *,
        p: float | None = None,
        q: float | None = None,
        alpha: float | None = None,
        shuffle: bool = True,
    ) -> None:
        self.method = method
        self.p = p
        self.q = q
        self.alpha = alpha
        self.shuffle = shuffle

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to the reported flags `y`, forgetting any earlier fit."""
        features, labels = self._checked(X, y, reset=True)
        self.classes_ = _two_classes(labels)
        self._stream: Any = None
        flags = labels == self.classes_[1]
        if self.method != "likelihood":
            order = (
                np.random.default_rng(0).permutation(len(flags)) if self.shuffle else slice(None)
            )
            return self._feed(features[order], flags[order])
        return self._adopt(fit_likelihood(features, flags, self.p, self.q, penalty=self.alpha))

    @available_if(_is_recursive)
    def partial_fit(self, X: ArrayLike, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Go on with further rows. `classes` is needed if the first batch lacks a label."""
        first = getattr(self, "_stream", None) is None
        features, labels = self._checked(X, y, reset=first)
        if first:
            cure = "Name both labels, as in classes=[0, 1]."
            known = _two_classes(labels if classes is None else np.asarray(classes), cure)
        else:
            known = self.classes_
        for given in (labels, labels if classes is None else np.asarray(classes)):
            if not np.isin(given, known).all():
                raise InputError(f"Labels {np.unique(given)} are not among the classes {known}.")
        if first:
            self.classes_, self._stream = known, None
        return self._feed(features, labels == known[1])

    def decision_function(self, X: ArrayLike) -> Floats:
        """wᵀx + b: positive where the true flag is more likely over the limit than not."""
        check_is_fitted(self, "coef_")
        return self._model.scores(validate_data(self, X, reset=False, dtype=np.float64))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The probabilities of the *true* flag, a column for each of `classes_`."""
        scores = self.decision_function(X)
        over = self._model.chance_over(scores)
        return np.column_stack([1 - over, over])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likelier *true* flag."""
        over = self.decision_function(X) > 0
        return self.classes_[over.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _checked(self, X: ArrayLike, y: ArrayLike, reset: bool) -> tuple[np.ndarray, np.ndarray]:
        if self.method not in METHODS:
            cure = suggest(str(self.method), METHODS)
            raise InputError(f"method: {self.method!r} is no method. {cure}")
        check_rates(self.p, self.q)
        alpha = self.alpha
        if alpha is not None and not (isinstance(alpha, numbers.Real) and 0 <= alpha < np.inf):
            raise InputError(f"alpha: {alpha!r} is no penalty. Give a number from 0 up, or None.")
        features, labels = validate_data(self, X, y, reset=reset, dtype=[np.float64, np.float32])
        check_classification_targets(labels)
        if self.method != "likelihood" and features.shape[1] >= limits.PARAMETERS:
            raise InputError(
                f"method: {self.method!r} takes fewer than {limits.PARAMETERS} features, and X has "
                f"{features.shape[1]}. Use fewer, or method='likelihood'."
            )
        return features, labels

    def _feed(self, features: np.ndarray, flags: np.ndarray) -> Self:
        from cpssim.audit.recursive import FlagStream  # numba is slow to load, and often not needed

        self._stream = self._stream or FlagStream(self.method, self.p, self.q)
        self._stream.feed(features, flags)
        return self._adopt(self._stream.model())

    def _adopt(self, model: FlagModel) -> Self:
        self._model = model
        self.coef_, self.intercept_ = model.weights[None, :], np.array([model.intercept])
        self.p_, self.q_ = model.p, model.q
        return self


def _two_classes(labels: np.ndarray, cure: str = "Both kinds of flag are needed.") -> np.ndarray:
    classes = np.unique(labels)
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, and y has {len(classes)} classes. Give "
            "one label for over the limit and one for compliant."
        )
    if len(classes) < 2:
        raise InputError(f"y has only one class. {cure}")
    if str(classes[0]).casefold().startswith(_EARLY_WORDS_FOR_OVER):
        warnings.warn(
            f"y: '{classes[1]}' is the greater label, so it is taken to mean over the limit, and p "
            f"and q swap their meanings. If '{classes[0]}' means over, pass y == '{classes[0]}'.",
            CpssimWarning,
            stacklevel=3,
        )
    return classes
