import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from clinics import ROLES, clinic

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.inference.results import render

QUICK = dict(nuisances="sieve", folds=2)
NAMES = ["<script>alert(1)</script>", '"><img src=x> $\\frac{$ {{ 7 * 7 }}', "東京 &amp; Süd"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(html)
        self.text = " ".join("".join(self.words).split())
        self.pictures = {tag["alt"]: tag["src"] for name, tag in self.tags if name == "img"}

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        self.words.append(text)


@pytest.fixture(scope="module")
def data():
    return LinearSystem().logs(300, horizon=5)


def test_an_evaluation_shows_its_numbers_and_three_plots(data):
    result = dpe.evaluate(lambda s: 0.6 * s, data, gamma=0.9, **QUICK)
    result = replace(result, value=-12.3456, stderr=0.1, systematic=0.0, reliable=True, warnings=[])
    page = Page(render(result, policy="mine", options={"gamma": 0.9}))
    assert "mine has an estimated value of −12.35 (95% interval −12.54 to −12.15). It passed" in page.text
    assert "with no time limit, discounted by 0.9 a step" in page.text
    assert list(page.pictures) == ["Sensitivity to bandwidth", "Overlap", "Weights"]
    for url in page.pictures.values():
        assert ElementTree.fromstring(base64.b64decode(url.partition(",")[2])).tag.endswith("svg")


@pytest.mark.slow
def test_a_comparison_shows_verdicts_and_warnings(data):
    policies = {"far": lambda s: s + 6, "best": lambda s: s, "twin": lambda s: s}
    result = dpe.compare(policies, data, **QUICK)
    page = Page(render(result))
    assert "It is better than the policy that made the logs. Its lead over twin, far is not established" in page.text
    verdicts = [tag["class"] for name, tag in page.tags if name == "svg"]
    assert verdicts[4:] == ["better", "better", "unreliable", "undecided", "unreliable"]
    assert result["far"].warnings and all(warning in page.text for warning in result["far"].warnings)
    assert "This estimate is not reliable" in Page(render(result["far"])).text


def test_names_stay_text_and_nothing_is_fetched():
    random = np.random.default_rng(0)
    table = pd.DataFrame({NAMES[0]: random.choice(NAMES, 200), NAMES[1]: random.normal(size=200), "y": 1.0})
    data = dpe.load(table, observations=NAMES[:1], actions=NAMES[1:2], rewards="y")
    nuisances = dpe.Neural(steps=5, behavior_steps=5, ratio_steps=2)
    result = dpe.compare({name: lambda s: s[:, :1] for name in NAMES}, data, nuisances=nuisances, folds=2)
    page = Page(render(result, source=NAMES[0], options={"behavior": NAMES[1]}))
    for name in NAMES:
        assert f"Checks: {name}" in page.text and f"{NAMES[0]}={name}" in page.text
    assert not {name for name, _ in page.tags} & {"script", "link", "a", "iframe"}
    assert all(tag.get("src", "data:").startswith("data:") for _, tag in page.tags)


@pytest.mark.parametrize("options", [dict(estimator="dm"), dict(estimator="is", bandwidth=[0.3, 0.6])])
def test_plots_follow_the_estimator_and_not_the_users_style(options):
    data = LinearSystem(control=[[1.0, 0.0], [0.0, 1.0]]).logs(40, horizon=3)
    result = dpe.evaluate(lambda s: s, data, **QUICK, **options)
    html = render(result)
    assert len(Page(html).pictures) == (1 if options["estimator"] == "dm" else 3)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert render(result) == html and matplotlib.rcParams["font.size"] == 30


def test_the_page_from_python_has_the_curve_the_subgroups_and_the_confounding(tmp_path):
    table = clinic(200, sites=NAMES).rename(columns={"Site": NAMES[0], "Dose (mg)": NAMES[1]})
    data = dpe.load(table, observations=["Weight (kg)", NAMES[0]], actions=NAMES[1], rewards="Outcome")
    result, curve = dpe.evaluate(25, data, **QUICK), dpe.curve(data, actions=[22, 70], **QUICK)
    page = Page(result.to_html(tmp_path / "page.html", curve=curve, by=NAMES[0]).read_text("utf-8"))
    for text in (f"each constant {NAMES[1]}", f"By {NAMES[0]}", f"like {NAMES[0]}", NAMES[2], "folds=2"):
        assert text in page.text
    assert " ".join(result.confounding().summary.split()) in page.text and "Curve" in page.pictures
    assert "script" not in {name for name, _ in page.tags}
    assert all(tag.get("src", "data:").startswith("data:") for _, tag in page.tags)
    with pytest.raises(dpe.InputError, match="other data"):
        dpe.evaluate(25, data.split(0.5)[0], **QUICK).to_html(tmp_path / "page.html", curve=curve)


def test_the_page_names_the_outcome_the_rules_and_the_groups():
    data = dpe.load(clinic(200).assign(Ward=np.arange(200) % 25), **ROLES, groups="Ward")
    low, high = dpe.rule(lambda rows: 0.3 * rows["Weight (kg)"]), dpe.rule(lambda rows: share * rows["Weight (kg)"])
    share = 0.4
    text = Page(render(dpe.compare({"flat": 25, "low": low, "high": high}, data, **QUICK))).text
    assert "200 logged episodes of 25 groups. The outcome is Outcome." in text and "Dose (mg) = 25, always" in text
    assert "lowlambda rows: 0.3 * rows['Weight (kg)']" in text
    assert "highlambda rows: share * rows['Weight (kg)'] # with share = 0.4" in text
