import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import check_estimator

from cpssim import CpssimWarning, InputError, TamperAwareClassifier
from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import LINKS, distribution, falsify, probability_hidden

RECURSIVE = ["gradient", "newton", "joint"]
METHODS = ["likelihood", *RECURSIVE]


def probit_rows(rows, p, q, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    truth = x @ [3, -2, 0] - 1 + rng.normal(size=rows) > 0
    return x, truth, falsify(truth, p, q, rng)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:y. .*greater")
@pytest.mark.parametrize("method", METHODS)
def test_passes_scikit_learns_checks(method):
    results = check_estimator(TamperAwareClassifier(method))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", [{}, {"p": 0.6}, {"q": 0.1}, {"p": 0.6, "q": 0.1}], ids=str)
def test_predicts_the_true_flag_and_finds_the_rates(method, given):
    x, truth, flags = probit_rows(12_000, 0.6, 0.1)
    fitted = TamperAwareClassifier(method, **given).fit(x, flags)
    best = np.mean((x @ [3, -2, 0] > 1) == truth)
    assert fitted.score(x, truth) > best - 0.02
    assert LogisticRegression().fit(x, flags).score(x, truth) < best - 0.2
    # About 3,000 rows are surely over: four standard errors are 4·√(0.24/3000).
    assert (fitted.p_, fitted.q_) == pytest.approx((0.6, 0.1), abs=0.036)
    assert all(getattr(fitted, f"{name}_") == rate for name, rate in given.items())


def test_the_fit_is_the_maximum_that_a_general_optimiser_finds():
    x, _, flags = probit_rows(3000, 0.3, 0.1)

    def cost(v):
        raised = (1 - v[4] - v[5]) * stats.norm.cdf(x @ v[:3] + v[3]) + v[5]
        return -stats.bernoulli.logpmf(flags, raised).sum() - np.log(1 - v[4] - v[5])

    bounds = [(None, None)] * 4 + [(0.01, 0.49)] * 2
    best = optimize.minimize(cost, [1, -1, 0, 0, 0.2, 0.2], bounds=bounds)
    ours = fit_likelihood(x, flags, penalty=0.0, links=["gaussian"])
    assert cost([*ours.weights, ours.intercept, ours.p, ours.q]) < best.fun + 0.1
    assert [ours.p, ours.q] == pytest.approx(best.x[4:], abs=0.005)


@given(st.sampled_from(LINKS), st.floats(-7, 7))
def test_each_link_is_the_distribution_that_it_names(link, score):
    known = {"t2": stats.t(2), "t4": stats.t(4), "gaussian": stats.norm}[link]
    expected = known.cdf(score), known.pdf(score)
    assert distribution(link, np.float64(score)) == pytest.approx(expected, abs=1e-8)


def test_the_probability_of_a_hidden_exceedance_is_its_frequency():
    rng = np.random.default_rng(0)
    truth = rng.random(100_000) < 0.7
    compliant = ~falsify(truth, 0.4, 0.2, rng)
    error = 0.5 / np.sqrt(compliant.sum())
    assert probability_hidden(0.7, 0.4, 0.2) == pytest.approx(
        truth[compliant].mean(), abs=4 * error
    )


def test_works_in_a_pipeline_and_a_grid_search():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 2))
    truth = x[:, 0] * x[:, 1] > 0.2
    labels = np.where(falsify(truth, 0.3, 0, rng), "yes", "no")
    grid = {
        "polynomialfeatures__degree": [1, 2],
        "tamperawareclassifier__method": ["likelihood", "joint"],
    }
    pipeline = make_pipeline(PolynomialFeatures(), TamperAwareClassifier())
    search = GridSearchCV(pipeline, grid, cv=2, scoring="roc_auc", error_score="raise")
    assert np.mean((search.fit(x, labels).predict(x) == "yes") == truth) > 0.97


@pytest.mark.parametrize("method", RECURSIVE)
def test_batches_give_what_one_pass_gives_even_across_a_pickle(method):
    x, _, flags = probit_rows(20_000, 0.3, 0.05)
    whole = TamperAwareClassifier(method, shuffle=False).fit(x, flags)
    batched = TamperAwareClassifier(method)
    for rows in np.split(np.arange(len(x)), [1, 700, 9000, 17_001]):
        batched.partial_fit(x[rows], flags[rows], classes=[False, True])
        batched = pickle.loads(pickle.dumps(batched))
    np.testing.assert_allclose(batched.coef_, whole.coef_, rtol=1e-6)
    assert batched.p_ == pytest.approx(whole.p_)


@pytest.mark.parametrize("method", METHODS)
def test_units_and_useless_columns_do_not_matter(method):
    x, _, flags = probit_rows(2000, 0.3, 0)
    odd = np.column_stack([x * [1e6, 1e-6, 1] + [0, 0, 1e5], np.full(len(x), 7.0)])
    plain, scaled = (TamperAwareClassifier(method).fit(v, flags).predict(v) for v in (x, odd))
    assert np.mean(plain == scaled) > 0.98


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "newtn"}, "Did you mean 'newton'"),
        ({"p": 1.2}, "is no rate"),
        ({"p": 0.6, "q": 0.4}, "add up to 1"),
        ({"alpha": -1}, "is no penalty"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(InputError, match=message):
        TamperAwareClassifier(**settings).fit([[0], [1]], [0, 1])


@pytest.mark.parametrize(
    ("over", "compliant"), [("over", "under"), ("bad", "good"), ("ja", "nein")]
)
def test_labels_whose_sense_is_a_guess_draw_a_warning(over, compliant):
    signal = np.linspace(-1, 1, 200)[:, None]
    with pytest.warns(CpssimWarning, match=f"y == '{over}'"):
        TamperAwareClassifier().fit(signal, np.where(signal[:, 0] > 0, over, compliant))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", [("no", "yes"), ("False", "True"), ("ok", "over"), (-1, 1)])
def test_plain_labels_draw_none(labels):
    TamperAwareClassifier().fit(np.arange(200)[:, None], np.repeat(labels, 100))


@pytest.mark.parametrize("method", METHODS)
def test_a_weight_counts_as_so_many_rows(method):
    x, _, flags = probit_rows(3000, 0.3, 0.05)
    counts = np.random.default_rng(1).integers(0, 3, len(x)) + 2 * flags
    weighted = TamperAwareClassifier(method).fit(sparse.csc_array(x), flags, counts)
    repeated = TamperAwareClassifier(method).fit(x.repeat(counts, 0), flags.repeat(counts))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-3)
    assert weighted.p_ == pytest.approx(repeated.p_, abs=1e-4)
    assert weighted.predict_proba(sparse.csr_array(x)) == pytest.approx(weighted.predict_proba(x))


@pytest.mark.parametrize("method", ["likelihood", "joint"])
def test_fractional_weights_undo_a_biased_sample(method):
    x, _, flags = probit_rows(12_000, 0.3, 0)
    kept = flags | (np.arange(len(x)) % 3 == 0)
    weights = np.where(flags, 1, 3)[kept] / len(x)
    fitted = TamperAwareClassifier(method).fit(x[kept], flags[kept], weights)
    assert fitted.p_ == pytest.approx(0.3, abs=0.05)  # with no weights, 0.125


def test_fractions_of_a_row_carry_over_between_batches():
    x, _, flags = probit_rows(600, 0, 0)
    model = TamperAwareClassifier("newton", p=0, q=0).partial_fit(x[:500], flags[:500])
    whole = pickle.loads(pickle.dumps(model)).partial_fit(x[501:508:4], flags[501:508:4])
    for row in range(500, 508):
        model.partial_fit(x[[row]], flags[[row]], sample_weight=[0.25])
    np.testing.assert_allclose(model.coef_, whole.coef_)


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1], "row 1 is negative"), ([1e9, 1], "average about 1")]
)
def test_bad_weights_are_explained(weights, message):
    with pytest.raises(InputError, match=message):
        TamperAwareClassifier("joint").partial_fit([[0], [1]], [0, 1], sample_weight=weights)


@pytest.mark.parametrize("seen", [2000, 17_000])
@pytest.mark.parametrize("method", RECURSIVE)
def test_settings_may_change_between_batches(method, seen):
    x, truth, flags = probit_rows(seen + 4000, 0.5, 0)
    model = TamperAwareClassifier(method, p=0.4, q=0).partial_fit(x[:seen], flags[:seen])
    other = RECURSIVE[RECURSIVE.index(method) - 1]
    for settings, rows, p, error in (
        ({"p": 0.55}, slice(seen, seen + 40), 0.55, 0),
        ({"p": None}, slice(seen + 40, seen + 2000), 0.5, 0.06),
        ({"method": other, "p": 0.5}, slice(seen + 2000, None), 0.5, 0),
    ):
        model.set_params(**settings).partial_fit(x[rows], flags[rows])
        assert model.p_ == pytest.approx(p, abs=error)
        assert model.score(x, truth) > 0.87  # the true weights score 0.915
    assert type(model._stream._estimator).__name__.lower() == other


@pytest.mark.parametrize("mode", [None, "r"])
@pytest.mark.parametrize("method", RECURSIVE)
def test_goes_on_learning_after_joblib_loads_it(method, mode, tmp_path):
    x, _, flags = probit_rows(18_000, 0.3, 0.05)
    model = TamperAwareClassifier(method).partial_fit(x[:17_000], flags[:17_000])
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode=mode)
    for one in (model, loaded):
        one.partial_fit(x[17_000:], flags[17_000:])
    assert [*loaded.coef_[0], loaded.p_] == pytest.approx([*model.coef_[0], model.p_])


@pytest.mark.parametrize("method", METHODS)
def test_a_code_is_named_and_does_not_spoil_the_fit(method):
    x, truth, flags = probit_rows(5000, 0.3, 0)
    table, coded = pd.DataFrame(x, columns=["load", "heat", "fan"]), np.arange(len(x)) % 50 == 0
    clean = TamperAwareClassifier(method).fit(table, flags)
    table.loc[coded, "load"] = 3012.8
    with pytest.warns(CpssimWarning, match="'load' often holds 3012.8"):
        model = TamperAwareClassifier(method).fit(table.astype(np.float32), flags)
    best = clean.score(table[~coded], truth[~coded])
    assert model.score(table[~coded], truth[~coded]) > best - 0.01
    assert model.score(table[coded], truth[coded]) > 0.55  # "always over" scores 0.4
    assert model.coef_.shape == (1, 3)


def test_a_code_that_comes_late_is_named_too():
    x, _, flags = probit_rows(18_000, 0.3, 0)
    x[-50:, 1] = -200
    model = TamperAwareClassifier("newton").partial_fit(x[:17_000], flags[:17_000])
    with pytest.warns(CpssimWarning, match="column 1 often holds -200.*read as a number"):
        model.partial_fit(x[17_000:], flags[17_000:])
