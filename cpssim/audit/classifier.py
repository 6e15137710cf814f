"""The scikit-learn classifier that learns true flags from falsified ones."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from cpssim import limits
from cpssim.audit.coded import Codes
from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import FlagModel, check_rates
from cpssim.errors import CpssimWarning, InputError, suggest
from cpssim.logs.words import FLAGS
from cpssim.numerics.arrays import Floats, Integers

METHODS = ("likelihood", "gradient", "newton", "joint")

_WORDS_FOR_OVER = ("above", "exceed", "fail", "high", "over")
_BATCH = 65_536  # rows, so that repeating or shuffling them never copies all
_MOST_CELLS = 400_000_000
_FEW_ROWS = 200
_MOST_REPEATS, _ANY_TOTAL = 20, 1_000_000


def _is_recursive(classifier: "TamperAwareClassifier") -> bool:
    if classifier.method == "likelihood":
        raise AttributeError("partial_fit needs method='gradient', 'newton' or 'joint'.")
    return True


class TamperAwareClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier that is fitted to reported flags and predicts the true ones.

    The model is P(reported over | x) = (1 − p − q)·F(wᵀx + b) + q, with p + q < 1. Of the two
    labels the greater (1, True, "yes") means over the limit. Features need no scaling. A value
    that is repeated far from the rest of its column is taken for a code, with a warning.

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
        The weights w.
    intercept_ : ndarray of shape (1,)
        The intercept b.
    classes_ : ndarray of shape (2,)
        The label for compliant, and that for over the limit.

    Examples
    --------
    Half of the exceedances are reported as compliant, and yet it finds the true flags.

    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 2))
    >>> over = X @ [2.0, -1.0] + rng.normal(0, 0.3, 2000) > 1
    >>> reported = over & (rng.random(2000) > 0.5)
    >>> model = cpssim.TamperAwareClassifier().fit(X, reported)
    >>> print(round(model.p_, 1), np.mean(model.predict(X) == over) > 0.9)
    0.5 True
    >>> model.predict_proba([[2.0, 0.0], [-2.0, 0.0]]).round(1)
    array([[0., 1.],
           [1., 0.]])
    >>> model.decision_function([[2.0, 0.0], [-2.0, 0.0]]) > 0
    array([ True, False])
    """

    _codes = Codes()  # for those that earlier releases pickled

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

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the reported flags `y`, forgetting any earlier fit.

        A row of weight 2 counts as two rows. Weights that average less than 1 are scaled up to it.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The signals that predict the flag.
        y : array_like of shape (n_samples,)
            The reported flags, of two labels.
        sample_weight : array_like of shape (n_samples,), optional
            Each row's weight, from 0.

        Returns
        -------
        TamperAwareClassifier
            Itself, fitted.
        """
        features, labels, counts = self._checked(X, y, sample_weight, reset=True)
        self.classes_ = _two_classes(labels)
        self._stream: Any = None
        self._codes = Codes()
        flags = labels == self.classes_[1]
        recursive = self.method != "likelihood"
        if counts is not None:
            counts = counts / min(counts.mean(), 1)
        if self.shuffle or not recursive:
            rows = _canonical_order(features, flags, counts)
            if rows is not None:
                features, flags, counts = features[rows], flags[rows], None
        if not recursive:
            codes = Codes.of(features)
            model = fit_likelihood(
                codes.apart(features), flags, self.p, self.q, penalty=self.alpha, counts=counts
            )
            return self._set_model(model, codes)
        rows, owed = np.arange(len(flags)), 0.5
        if counts is not None:
            counts *= min(_most_repeats(len(flags)) / counts.sum(), 1)
            rows, owed = _repeated(counts)
        if self.shuffle:
            rows = rows[np.random.default_rng(0).permutation(len(rows))]
        return self._feed(features, flags, rows, owed)

    @available_if(_is_recursive)
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Go on with further rows. `classes` is needed if the first batch lacks a label.

        Only the methods "joint", "newton" and "gradient" offer it.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The signals of the next rows.
        y : array_like of shape (n_samples,)
            Their reported flags.
        classes : array_like of shape (2,), optional
            Both labels.
        sample_weight : array_like of shape (n_samples,), optional
            How often each row is learnt.

        Returns
        -------
        TamperAwareClassifier
            Itself, fitted to all the rows so far.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> model = cpssim.TamperAwareClassifier("joint")
        >>> for day in range(3):
        ...     X = rng.normal(size=(300, 1))
        ...     model = model.partial_fit(X, X[:, 0] + rng.normal(0, 0.3, 300) > 0.5)
        >>> model.predict([[-2.0], [2.0]])
        array([False,  True])
        """
        first = getattr(self, "_stream", None) is None
        features, labels, counts = self._checked(X, y, sample_weight, reset=first)
        if first:
            hint = "Name both labels, as in classes=[0, 1]."
            known = _two_classes(labels if classes is None else np.asarray(classes), hint)
        else:
            known = self.classes_
        for given in (labels, labels if classes is None else np.asarray(classes)):
            if not np.isin(given, known).all():
                raise InputError(f"Labels {np.unique(given)} are not among the classes {known}.")
        rows, owed = np.arange(len(labels)), 0.5 if first else self._stream.owed
        if counts is not None:
            total = counts.sum()
            if total > _most_repeats(len(labels)) or (first and total < 1):
                raise InputError(
                    f"sample_weight: adds up to {total:g} for {len(labels):,} rows, and a weight "
                    "counts how often a row is learnt. Scale the weights to average about 1."
                )
            rows, owed = _repeated(counts, owed)
        if first:
            self.classes_, self._stream, self._codes = known, None, Codes()
        return self._feed(features, labels == known[1], rows, owed)

    def decision_function(self, X: ArrayLike) -> Floats:
        """wᵀx + b: positive where the true flag is more likely over the limit than not.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The signals.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's score.
        """
        check_is_fitted(self, "coef_")
        features = validate_data(self, X, reset=False, dtype=np.float64, accept_sparse="csr")
        if self._codes.values:
            features = self._codes.apart(_dense(features))
        return self._model.scores(features)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The probabilities of the *true* flag, a column for each of `classes_`.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The signals.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The second column is the probability of being over the limit.
        """
        scores = self.decision_function(X)
        over = self._model.probability_over(scores)
        return np.column_stack([1 - over, over])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likelier *true* flag.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The signals.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of `classes_` for each row.
        """
        over = self.decision_function(X) > 0
        return self.classes_[over.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _checked(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, reset: bool
    ) -> tuple[np.ndarray, np.ndarray, Floats | None]:
        """Dense features, labels and any weights, without the rows whose weight is zero."""
        if self.method not in METHODS:
            hint = suggest(str(self.method), METHODS)
            raise InputError(f"method: {self.method!r} is no method. {hint}")
        check_rates(self.p, self.q)
        alpha = self.alpha
        if alpha is not None and not (isinstance(alpha, numbers.Real) and 0 <= alpha < np.inf):
            raise InputError(f"alpha: {alpha!r} is no penalty. Give a number from 0 up, or None.")
        features, labels = validate_data(
            self, X, y, reset=reset, dtype=[np.float64, np.float32], accept_sparse="csr"
        )
        check_classification_targets(labels)
        if self.method != "likelihood" and features.shape[1] >= limits.PARAMETERS:
            raise InputError(
                f"method: {self.method!r} takes fewer than {limits.PARAMETERS} features, and X has "
                f"{features.shape[1]}. Use fewer, or method='likelihood'."
            )
        counts = _checked_weights(sample_weight, len(labels))
        if counts is not None and not counts.all():
            features, labels, counts = features[counts > 0], labels[counts > 0], counts[counts > 0]
        return _dense(features), labels, counts

    def _feed(self, features: np.ndarray, flags: np.ndarray, rows: Integers, owed: float) -> Self:
        from cpssim.audit.recursive import FlagStream  # numba is slow to load, and often not needed

        stream = self._stream = self._stream or FlagStream(self.method, self.p, self.q)
        stream.change(self.method, self.p, self.q, features, flags)
        stream.owed = owed
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            stream.feed(features[batch], flags[batch])
        for column, values in Codes.of(features).values.items():
            if column not in stream.codes.values:
                self._warn_of(column, values, "The first rows had none, so it is read as a number.")
        return self._set_model(stream.model(), stream.codes, stacklevel=5)

    def _set_model(self, model: FlagModel, codes: Codes, stacklevel: int = 4) -> Self:
        for column, values in codes.values.items():
            if values != self._codes.values.get(column):
                outcome = "It is taken for a code, such as 'not ready', and not for a reading."
                self._warn_of(column, values, outcome, stacklevel)
        self._model, self._codes = model, codes
        self.coef_ = model.weights[None, : self.n_features_in_]
        self.intercept_ = np.array([model.intercept])
        self.p_, self.q_ = model.p, model.q
        return self

    def _warn_of(self, column: int, codes: list[float], outcome: str, stacklevel: int = 4) -> None:
        names = getattr(self, "feature_names_in_", None)
        name = column if names is None else repr(names[column])
        warnings.warn(
            f"X: column {name} often holds {' or '.join(f'{code:.7g}' for code in codes)}, far "
            f"from its other values. {outcome} To treat it otherwise, replace it in X.",
            CpssimWarning,
            stacklevel=stacklevel,
        )


def _dense(features: Any) -> np.ndarray:
    """Centring fills a sparse matrix in, and the fit's information matrix is full in any case."""
    if not issparse(features):
        return features
    rows, columns = features.shape
    if max(rows, columns) * columns > _MOST_CELLS:
        raise InputError(
            f"X: {rows:,} sparse rows of {columns:,} columns are too large once they are made "
            "dense. Reduce the columns, as TruncatedSVD does, or give fewer rows at a time."
        )
    return features.toarray()


def _is_plain(compliant: str, over: str) -> bool:
    """Whether the words show that the second means over the limit."""
    if compliant.startswith(_WORDS_FOR_OVER):
        return False
    words = FLAGS | {"0": 0.0, "1": 1.0}
    return (words.get(compliant), words.get(over)) == (0, 1) or over.startswith(_WORDS_FOR_OVER)


def _two_classes(labels: np.ndarray, hint: str = "Both kinds of flag are needed.") -> np.ndarray:
    classes = np.unique(labels)
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, and y has {len(classes)} classes. Give "
            "one label for over the limit and one for compliant."
        )
    if len(classes) < 2:
        raise InputError(f"y has only one class. {hint}")
    if isinstance(classes[0], str) and not _is_plain(*(label.casefold() for label in classes)):
        warnings.warn(
            f"y: '{classes[1]}' is the greater label, so it is taken to mean over the limit. If "
            f"'{classes[0]}' means over, p and q change places: pass y == '{classes[0]}'.",
            CpssimWarning,
            stacklevel=3,
        )
    return classes


def _checked_weights(given: ArrayLike | None, rows: int) -> Floats | None:
    if given is None:
        return None
    values = np.full(rows, given) if np.isscalar(given) else given
    weights = check_array(values, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(
            f"sample_weight: has shape {weights.shape}, and X has {rows:,} rows. Give one "
            "weight a row."
        )
    if weights.min() < 0:
        raise InputError(f"sample_weight: row {weights.argmin()} is negative. Give 0 or more.")
    if not weights.any():
        raise InputError("sample_weight: every weight is zero. Give some rows a weight above it.")
    return weights


def _most_repeats(rows: int) -> int:
    """How many updates a recursive method may be asked to make for so many rows."""
    return max(_MOST_REPEATS * rows, _ANY_TOTAL)


def _repeated(weights: Floats, owed: float = 0.5) -> tuple[Integers, float]:
    """Each row's place, as often as its weight says, and the fraction of a row that is left over.

    Fractions add up from row to row and, through `owed`, from batch to batch.
    """
    totals = owed + np.cumsum(weights)
    counts = np.diff(np.floor(totals), prepend=0).astype(np.int64)
    return np.repeat(np.arange(len(weights)), counts), float(totals[-1] % 1)


def _canonical_order(
    features: np.ndarray, flags: np.ndarray, weights: Floats | None
) -> Integers | None:
    """A few rows, repeated by their whole weights and sorted. None if they are not few.

    Few rows determine a fit so loosely that their order, and even rounding, would show in it.
    """
    counts = np.ones(len(flags)) if weights is None else weights
    if counts.sum() > _FEW_ROWS or (counts % 1).any():
        return None
    rows, _ = _repeated(counts)
    return rows[np.lexsort((flags[rows], *features[rows].T))]
