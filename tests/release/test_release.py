"""Programs and files of the release keep their numbers."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.release import models, program

PINNED = json.loads((program.FOLDER / "numbers.json").read_text())
SAVED = sorted((program.FOLDER / "saved").glob("*.marreg"))


@pytest.fixture(scope="module")
def sections():
    return program.sections(models.fits())


def assert_as_pinned(found, name):
    """To the rounding by which versions of NumPy and SciPy differ."""
    assert list(found) == list(PINNED[name])
    for key, expected in PINNED[name].items():
        assert_allclose(found[key], np.array(expected), rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", PINNED)
def test_the_program_gives_the_released_numbers(sections, name):
    assert_as_pinned(sections[name](), name)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_released_files_open_whole(path):
    assert_as_pinned(program.of_fit(marreg.load(path)), path.stem)


def test_a_released_pickle_points_to_save():
    with pytest.raises(ValueError, match=r"another version of marreg.*save"):
        pickle.loads((program.FOLDER / "saved" / "model.pickle").read_bytes())
