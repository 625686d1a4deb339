"""What a user kept from a release still opens and works. `stored.py` wrote the archives."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import cvc_torch as cvc
from tests.released import stored

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
KINDS = ["clusters", "spatial"]


@pytest.fixture(scope="module", params=["0.1", "0.2"])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with zipfile.ZipFile(Path(__file__).with_name(f"stored_{request.param}.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def objects(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


@pytest.mark.parametrize("kind", KINDS)
def test_the_generator_in_a_file_still_suits_its_rows(folder, kind):
    old = cvc.Result.load(folder / f"{kind}.json")
    new = stored.validate(stored.effects()[kind], generator=old.generator)
    np.testing.assert_array_equal(new.generator.scores, old.generator.scores)
    assert new["log_loss"].cv == pytest.approx(old["log_loss"].cv)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickled_effect_and_family_act_as_new_ones(objects, kind):
    old = stored.validate(objects["effects"][kind], family=objects["family"])
    assert str(old) == str(stored.validate(stored.effects()[kind]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickled_result_shows_what_its_file_does(folder, objects, kind):
    result, filed = objects["results"][kind], cvc.Result.load(folder / f"{kind}.json")
    result.save(folder / "again.json")
    columns = ["cv", "correction", "corrected", "mc_error", "blocked"]
    for opened in (result, cvc.Result.load(folder / "again.json")):
        assert opened.to_frame()[columns].equals(filed.to_frame()[columns])
        assert f"{filed['auc'].corrected:.4f}" in str(opened)


def test_a_pickled_glmm_predicts_as_it_did(objects):
    model, expected = objects["glmm"]
    found = model.predict(stored.X, effects=cvc.Clusters(stored.GROUP))
    np.testing.assert_allclose(found, expected)


def test_the_weights_of_the_likelihood_modules_load(objects):
    modules = stored.likelihoods()
    expected = {name: value.clone() for name, value in modules.state_dict().items()}
    modules.load_state_dict({name: torch.tensor(v) for name, v in objects["weights"].items()})
    torch.testing.assert_close(modules.state_dict(), expected)
