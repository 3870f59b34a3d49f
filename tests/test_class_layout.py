"""The result classes are a shallow tree, and a fit holds nothing but its model."""

import dataclasses
import itertools

import pytest
from catalogue import MODELS, result

import cplm_py as cp


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_a_thin_class_over_its_model(name):
    kind = type(result(name))
    chain = [base for base in kind.__mro__ if issubclass(base, cp.Result)]
    assert len(chain) <= 5
    assert all(issubclass(a, b) for a, b in itertools.pairwise(chain))  # no diamond
    assert [field.name for field in dataclasses.fields(kind)] == ["_model"]
