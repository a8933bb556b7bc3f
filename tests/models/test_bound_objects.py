"""A jaxuq object that is bound to a model has the identity that it had in the release.

`tests/fixtures/identities-0.1.0.json` holds what jaxuq 0.1.0 made of the objects in its archives,
by their position there. Never rewrite it: list a renamed field in `_models/stored_fields.py`.
"""

import functools
import json

import numpy as np
import pytest

import jaxuq as uq
from jaxuq._models.identity import identify
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "fixtures"
RELEASED = json.loads((FOLDER / "identities-0.1.0.json").read_text())


@pytest.mark.parametrize("group", RELEASED)
def test_identity_is_as_released(group):
    saved, found = uq.load(FOLDER / f"format-1-{group}.uq")[0], {}
    for path in RELEASED[group]:
        value = functools.reduce(lambda items, i: items[int(i)], path.split()[1:], saved)
        found[path] = identify(functools.partial(np.dot, value))["argument 0"]
    assert found == RELEASED[group]
