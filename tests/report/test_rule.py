"""The report's side of the cases in rule.py."""

import pytest

from polargmm_scipion.choice import spell_ids
from polargmm_scipion.report import write_report

from .rule import Outcome, each_case, follow, tabled_result
from .runs import simulation


class User:
    def __init__(self, page):
        self.page = page

    def click(self, number):
        self.page.click(number)

    def unpin(self, number=None):
        self.page.find(f"[data-class='{number}'] .tag" if number else "#unpin").click()

    def grade(self, least):
        self.page.type("#limit-score", least)

    def size(self, least):
        self.page.type("#limit-size", least)

    def resolution(self, worst):
        self.page.type("#limit-resolution", worst)

    def all(self):
        self.page.find("#all").click()

    def none(self):
        self.page.find("#none").click()

    def reset(self):
        self.page.find("#reset").click()

    def undo(self):
        self.page.find("#undo").click()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("rule") / "report.html"
    write_report(path, tabled_result(), simulation().particles)
    return path


@each_case
def test_the_report_follows_the_rule(visit, report, steps, outcome):
    page = visit(report)
    follow(steps, User(page))
    states = page.selected, page.tagged("pinned"), page.tagged("held back")
    assert Outcome(*map(spell_ids, states)) == outcome
