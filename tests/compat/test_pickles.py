"""Classifiers pickled at format 1 load, predict as they did, and go on learning as they would have.

`expected.npz` holds further rows and, for each classifier, its predictions for the first 20: as
pickled, after `partial_fit` on ten rows, and after the rest. The ten are too few to begin the pass
again. Those named "batches" had seen 17,000 rows through `partial_fit`, and the others 600.
Those in `classifiers-of-parts` are from commit 80dcd6e, whose kept bits had no thresholds.
Those in `classifiers-with-codes` have learnt that a signal holds a code for "no reading".
"""

import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "project" / "format1"
EXPECTED = {}
for path in sorted(FOLDER.glob("classifiers*/expected.npz")):
    with np.load(path) as stored:
        EXPECTED |= {f"{path.parent.name}/{name}": stored[name] for name in stored}
FEATURES = EXPECTED.pop("classifiers/features").astype(float)
FLAGS = EXPECTED.pop("classifiers/flags")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_an_old_classifier_predicts_and_learns_as_it_did(name):
    classifier = pickle.loads(lzma.decompress((FOLDER / f"{name}.pickle.xz").read_bytes()))
    before, *later = EXPECTED[name]
    assert classifier.predict_proba(FEATURES[:20])[:, 1] == pytest.approx(before, abs=1e-12)
    for rows, expected in zip((slice(10), slice(10, None)), later, strict=False):
        classifier = pickle.loads(pickle.dumps(classifier))
        classifier.partial_fit(FEATURES[rows], FLAGS[rows])
        assert classifier.predict_proba(FEATURES[:20])[:, 1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_an_old_classifier_loads_before_anything_is_imported():
    script = "import lzma, pickle, sys; pickle.load(lzma.open(sys.argv[1]))"
    subprocess.run(
        [sys.executable, "-c", script, FOLDER / "classifiers" / "newton.pickle.xz"], check=True
    )
