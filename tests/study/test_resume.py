import itertools

import pytest

from botorch_qsi import Study
from tests.study.weak import Cheapest, rod

PROBLEM = rod(fidelity=None)


def script(path, cut=None):
    calls = itertools.count(1)

    def simulator(area, load):
        if next(calls) == cut:
            raise KeyboardInterrupt
        return load / area

    study = Study.open(path, PROBLEM, seed=0, family="paper", acquisition=Cheapest)
    report = study.run(simulator, 40, tolerance=0.1)
    verdicts = [study.verify(simulator, {"area": area}, 4, exact=True) for area in (3.0, 3.5)]
    return report.reason, verdicts, study.verifications, study.train_X.tolist()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return script(tmp_path_factory.mktemp("whole") / "a.json")


@pytest.mark.parametrize("runs_left", [8, 6, 1], ids=["in run", "first check", "second check"])
def test_a_resumed_script_ends_as_an_uninterrupted_one(tmp_path, whole, runs_left):
    assert whole[0] == "tolerance"
    with pytest.raises(KeyboardInterrupt):
        script(tmp_path / "a.json", cut=len(whole[-1]) - runs_left)
    assert script(tmp_path / "a.json") == whole


def test_a_tolerance_that_was_met_needs_no_further_run_but_another_goal_does(tmp_path):
    def run(**goal):
        study = Study.open(
            tmp_path / "a.json", PROBLEM, seed=0, family="paper", acquisition=Cheapest
        )
        return study.run(lambda area, load: load / area, 40, **goal)

    first, again = run(tolerance=0.1), run(tolerance=0.1)
    assert (again.reason, again.num_evaluations) == ("tolerance", first.num_evaluations)
    assert again.expected_error == pytest.approx(first.expected_error, abs=1e-3)
    assert run(tolerance=0.09).num_evaluations > first.num_evaluations


def test_a_refutation_outlives_a_change_of_alpha_but_not_of_limits(tmp_path):
    study = Study(PROBLEM, seed=0, family="paper", num_initial=12, path=tmp_path / "a.json")
    study.run(lambda area, load: load / area, 12)
    with pytest.warns(UserWarning, match="failed"):
        study.verify(lambda area, load: 1 / 0, {"area": 3.5}, 5, exact=True)
    revised = Study.open(study.path, PROBLEM.replace(alpha=0.001), revise=True)
    with pytest.warns(UserWarning, match="refuted"):
        assert not revised.estimate().contains({"area": 3.5})
    revised = Study.open(study.path, PROBLEM.replace(specs={"stress": (None, 3)}), revise=True)
    assert not revised.verifications[0].is_current
