"""The names, the order and the units of inputs and outputs do not change an answer."""

import math
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_qsi import QSIProblem, RandomSampling, Study

# Words that the library uses for its own columns, keys and arguments, and some that are no Python.
AWKWARD = [
    *("crash", "run", "status", "reason", "seed", "cost", "x", "X", "y", "s", "alpha", "self"),
    *("failed", "index", "values", "level", "problem", "name", "lambda", "x1", "f0 [Hz]", "a, b"),
]
ALPHA, NUM_RUNS = 0.1, 14


@dataclass(frozen=True)
class Statement:
    """One way to state the same problem, in which stress = a + s and sag = b + t are at most 2.

    The names and the units are those of a, b, s, t, stress and sag.
    """

    names: tuple[str, ...] = ("depth", "width", "load", "wind", "stress", "sag")
    units: tuple[float, ...] = (1.0,) * 6
    is_reversed: tuple[bool, ...] = (False,) * 3  # the designs, uncertain inputs and outputs

    def problem(self):
        unit = self.units
        entries = [
            *[(unit[i], 2 * unit[i]) for i in (0, 1)],
            *[stats.norm(0.5 * unit[i], 0.1 * unit[i]) for i in (2, 3)],
            *[(None, 2 * unit[i]) for i in (4, 5)],
        ]
        pairs = list(zip(self.names, entries, strict=True))
        design, uncertain, specs = (
            dict(pairs[2 * i : 2 * i + 2][:: -1 if is_reversed else 1])
            for i, is_reversed in enumerate(self.is_reversed)
        )
        return QSIProblem.define(design, uncertain, specs=specs, alpha=ALPHA, crash_fails=True)

    def stated(self, *values):
        """The first quantities, by name and in their units."""
        rows = zip(self.names, self.units, values, strict=False)
        return {name: unit * value for name, unit, value in rows}

    def cost(self, /, **design):
        return -sum(design[self.names[i]] / self.units[i] for i in (0, 1))

    def new_study(self):
        return Study(self.problem(), seed=0, family="paper", acquisition=RandomSampling)

    def study(self, with_crash=False):
        a, b, s, t = Statement().problem().initial_design(NUM_RUNS, seed=0).numpy().T
        stress = a + s
        if with_crash:
            stress[a.argmax()] = math.nan
        table, study = pd.DataFrame(self.stated(a, b, s, t, stress, b + t)), self.new_study()
        study.tell(table[list(self.names[:4])], table[list(self.names[4:])])
        return study

    def answers(self, with_crash=False):
        """τ and its breakdown at (1.45, 1.35), and the largest a + b that is safe."""
        estimate, design = self.study(with_crash).estimate(), self.stated(1.45, 1.35)
        breakdown = estimate.breakdown(design)
        best = estimate.best_design(self.cost)
        return {
            "tau": estimate.critical_probability(design).item(),
            "stress": breakdown.pop(self.names[4]),
            "sag": breakdown.pop(self.names[5]),
            "crashes": sum(breakdown.values()),
            "best": -self.cost(**best.values),
        }


names = st.permutations(AWKWARD).map(lambda words: tuple(words[:6]))
units = st.tuples(*[st.sampled_from([1e-9, 1e-3, 1.0, 25.4, 1e9])] * 6)
statements = st.builds(Statement, names, units, st.tuples(*[st.booleans()] * 3))
OUR_COLUMNS = ("run", "status", "seed", "self", "crash", "reason")


def examples(count):
    """Few examples, and no shrinking, because each one builds a study."""
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


@cache
def plain_answers():
    return Statement().answers(with_crash=True)


@examples(1)
@given(names)
@example(OUR_COLUMNS)
@example(("self", "x", "crash", "alpha", "cost", "seed"))
def test_names_change_no_answer(names):
    assert Statement(names).answers(with_crash=True) == pytest.approx(plain_answers(), rel=1e-6)


@examples(3)
@given(statements)
def test_any_order_and_units_give_the_exact_answer(statement):
    stress, sag = stats.norm.sf([0.5, 1.5])
    best = 2 * (1.5 - 0.1 * stats.norm.ppf(math.sqrt(1 - ALPHA)))
    tau = 1 - (1 - stress) * (1 - sag)
    expected = {"tau": tau, "stress": stress, "sag": sag, "crashes": 0, "best": best}
    assert statement.answers() == pytest.approx(expected, abs=0.01)


@examples(25)
@given(statements)
@example(Statement(OUR_COLUMNS))
@example(Statement(OUR_COLUMNS[::-1]))
def test_tables_and_files_keep_every_run(statement):
    study, told = statement.study(with_crash=True), statement.new_study()
    assert study.tell_table(frame := study.to_frame()) == 0
    assert told.tell_table(frame.iloc[:, 1:]) == NUM_RUNS  # without the other study's run numbers
    with tempfile.TemporaryDirectory() as folder:
        study.save(path := Path(folder) / "study.json")
        loaded = Study.load(path)
        assert loaded.problem.differences(study.problem) == []
        for copy in (told, loaded):
            assert torch.equal(copy.train_X, study.train_X)
            assert torch.equal(copy.train_Y, study.train_Y)
            assert [failure.x for failure in copy.failures] == [study.failures[0].x]


@examples(12)
@given(statements)
@example(Statement(OUR_COLUMNS))
@example(Statement(("cost", "x", "X", "alpha", "seed", "self")))
def test_a_simulator_gets_each_input_under_its_name(statement):
    def simulator(**inputs):
        a, b, s, t = (inputs[statement.names[i]] / statement.units[i] for i in range(4))
        return dict(list(statement.stated(a, b, s, t, a + s, b + t).items())[4:])

    study = statement.new_study()
    study.run(simulator, budget=2)
    frame = study.to_frame()[list(statement.names)]
    a, b, s, t, stress, sag = (frame.to_numpy() / statement.units).T
    assert len(frame) == 2
    assert [*stress, *sag] == pytest.approx([*(a + s), *(b + t)])
