import inspect
import pydoc
from dataclasses import fields

import pytest

import torch_dpe as dpe
from torch_dpe.problem.options import Keywords, Options
from torch_dpe.settings.keywords import MEANINGS
from torch_dpe.training.config import Settings


def test_the_typed_keywords_are_the_options_and_the_settings():
    assert list(Keywords.__annotations__) == [field.name for field in fields(Options)]
    assert {*Settings.__annotations__, "env", "data"} == {field.name for field in fields(dpe.Config)}


@pytest.mark.parametrize(
    ("name", "folds"),
    [("evaluate", 3), ("gradient", 3), ("compare", 3), ("MPGK", 3), ("train", None), ("Config", None)],
)
def test_help_gives_each_keyword_its_default_and_meaning(name, folds):
    verb = getattr(dpe, name)
    page = pydoc.render_doc(verb)
    assert f"folds={folds}: {MEANINGS['folds']}" in page
    for parameter in inspect.signature(verb).parameters.values():
        assert parameter.kind != parameter.KEYWORD_ONLY or f"{parameter.name}=" in page
