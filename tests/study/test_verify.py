from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from botorch_qsi import QSIProblem, Study, laws
from tests.study.beam import beam, beam_simulator
from tests.study.weak import new_study, queue, queue_simulator, rod, rod_simulator

DESIGN = {"area": 3.0}


def begun(problem=None, simulator=rod_simulator, **options):
    study = new_study(problem or rod(fidelity=None), num_initial=12, **options)
    study.tell(X := study.ask(12), study.problem.evaluate(simulator, X))
    return study


def killed_after(count):
    calls = iter(range(count))

    def simulator(**values):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return rod_simulator(**values)

    return simulator


def test_a_check_that_was_killed_ends_as_one_that_was_not(tmp_path):
    whole, study = begun(), begun(path=tmp_path / "a.json")
    before = study.estimate().critical_probability(DESIGN)
    with pytest.raises(KeyboardInterrupt):
        study.verify(killed_after(5), DESIGN, 16)
    study = Study.load(study.path)
    assert (len(study.train_X), study.verifications) == (17, [])
    assert study.estimate().critical_probability(DESIGN) == before
    with ThreadPoolExecutor(3) as pool:
        result = study.verify(killed_after(11), DESIGN, 16, executor=pool)
    assert result == whole.verify(rod_simulator, DESIGN, 16)
    assert Study.load(study.path).verifications == [result]
    assert len(study.model.train_inputs[0]) == 28
    revised = Study.open(study.path, rod(fidelity=None, specs={"stress": (None, 3)}), revise=True)
    assert "before it was revised" in str(revised.verifications[0])


def test_any_way_of_telling_finishes_a_check_and_abandoning_ends_it():
    study = begun()
    with pytest.raises(KeyboardInterrupt):
        study.verify(killed_after(0), DESIGN, 8)
    assert "has 8 to go" in study.summary()
    assert study.pending_X[:, 1].max() > study.problem.bounds[1, 1]
    study.run(rod_simulator, 20)
    with pytest.raises(KeyboardInterrupt):
        study.verify(killed_after(7), DESIGN, 8)
    study.abandon(study.pending_X)
    assert (len(study.verifications), len(study.model.train_inputs[0])) == (1, 27)


def test_a_crash_is_no_pass_and_a_refusal_costs_nothing():
    study = begun()
    for simulator, options in [(lambda x: x, {}), (rod_simulator, {"runs": 4999})]:
        with pytest.raises(ValueError, match=r"keywords|leaves room for 4988"):
            study.verify(simulator, DESIGN, **options)
    assert not len(study.pending_X)
    with pytest.warns(UserWarning, match="failed"):
        result = study.verify(lambda area, load: 1 / 0, DESIGN, 5, exact=True)
    assert (result.critical_probability, result.num_crashed, result.agrees) == (1, 5, False)


def test_runs_are_of_the_last_level():
    study = begun(rod())
    result = study.verify(rod_simulator, {"area": 2.5}, 20)
    assert set(study.to_frame()["mesh"][12:]) == {"fine"}
    assert result.interval[0] < stats.norm(4, 0.4).sf(5) < result.interval[1]


def test_each_requirement_has_its_own_verdict(tmp_path):
    study = begun(beam(), beam_simulator, path=tmp_path / "a.json")
    with pytest.raises(ValueError, match="constraint"):
        study.verify(beam_simulator, {"alloy": "6061", "depth": 40, "wall": 15})
    result = study.verify(beam_simulator, {"alloy": "6061", "depth": 100, "wall": 3.6}, 40)
    tau = 0.7 * stats.norm(3e3, 300).sf(4500 / 1.3) + 0.3 * stats.norm(3e3, 300).sf(4500)
    assert result.values["alloy"] == "6061"
    assert result.interval["stress"][0] < tau < result.interval["stress"][1]
    assert Study.load(study.path).verifications == [result]


def test_one_fixed_design_has_its_verdict_in_the_summary():
    problem = QSIProblem.define(uncertain={"s": laws.normal(0, std=1)}, specs={"y": (None, 3)})
    study = begun(problem, lambda s: s)
    result = study.verify(lambda s: s, runs=24)
    assert result.critical_probability == pytest.approx(stats.norm.sf(3), rel=0.4)
    assert repr(result) in study.summary()


@pytest.mark.filterwarnings("ignore:This answer cannot be trusted")
def test_a_refutation_is_stored_and_counts_from_when_it_was_made(tmp_path):
    study = begun(path=tmp_path / "a.json")
    assert study.estimate().contains(DESIGN)
    with pytest.warns(UserWarning, match="failed"):  # crashes leave the model as it was
        study.verify(lambda area, load: 1 / 0, DESIGN, 5, exact=True)
    study.tell(X := study.ask(1), study.problem.evaluate(rod_simulator, X))
    for each in (study, Study.load(study.path)):
        assert not each.estimate().contains(DESIGN)
        assert not each.estimate(specs={"stress": (None, 1.9)}, num_paths=64).contains(DESIGN)
        assert each.estimate(specs={"stress": (None, 2.1)}).contains(DESIGN)
        assert each.estimate(num_results=12).contains(DESIGN)
        assert each.estimate(verifications=[]).contains(DESIGN)
        assert "Fresh runs refuted the design area = 3" in each.summary()


@pytest.mark.filterwarnings("ignore:This answer cannot be trusted")
def test_a_stochastic_design_that_fails_its_check_is_not_called_safe(tmp_path):
    """The check's runs are few beside the earlier ones at that design, so the model accepts it."""
    study, design = new_study(queue(), family="auto"), {"desks": 3}
    X = [[desks] for desks in (1, 2, 3) for _ in range(200)]
    study.tell(X, [queue_simulator(row[0], seed)["wait"] for seed, row in enumerate(X)])
    assert study.estimate().contains(design)
    result = study.verify(lambda desks, seed: 2.5, design, 4, exact=True)
    assert study.estimate(verifications=[]).contains(design)
    estimate = study.estimate()
    assert (estimate.membership_probability(design), estimate.volume()) == (0, 0)
    assert estimate.critical_probability(design) >= result.interval[0]
    page = study.report(tmp_path / "page.html", cost=lambda desks: desks).read_text("utf-8")
    assert page.index("Fresh runs refuted") < page.index("No design was found")


def test_a_run_does_not_stop_while_the_model_accepts_a_refuted_design():
    healthy, refuted = begun(), begun()
    with pytest.warns(UserWarning, match="failed"):
        refuted.verify(lambda area, load: 1 / 0, DESIGN, 5, exact=True)
    report = healthy.run(rod_simulator, 24, tolerance=0.2)
    assert (report.reason, report.doubts) == ("tolerance", [])
    report = refuted.run(rod_simulator, 24, tolerance=0.2)
    assert report.reason == "budget"
    assert "Fresh runs refuted" in str(report)
