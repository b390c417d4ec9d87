"""QSI-SUR on Ax's own modular BoTorch generator, as a step of a user's strategy."""

from __future__ import annotations

import json
from typing import Any

import torch
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import Generators
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.map_key_to_float import MapKeyToFloat
from ax.core import Data, Experiment, GeneratorRun, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models.transforms import Standardize
from torch import Tensor

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.ax.experiment import as_points, read_state
from botorch_qsi.problem import QSIProblem
from botorch_qsi.study.proposal import propose
from botorch_qsi.utils.checks import as_rows, as_seed, check_type


def qsi_generation_step(
    problem: QSIProblem, num_trials: int = -1, *, seed: int | None = None, **options: Any
) -> GenerationNode:
    """A step that runs `QSISUR` on Ax's default GP, for one metric.

    Args:
        problem: The problem. Its names are those of Ax's parameters, in any order.
        num_trials: How many trials the step gives; -1 for no limit.
        seed: Of the acquisition function.
        **options: Numbers or text for the keywords of `QSISUR`, such as `measure`.
    """
    check_type(problem, "problem", QSIProblem)
    if problem.critical_region.num_outputs > 1:
        raise ValueError("`problem` has several outputs: use QSIGenerationNode for it.")
    try:
        json.dumps(options)
    except TypeError as error:
        raise ValueError(f"Ax could not save the `options` {list(options)}: {error}.") from None
    template = GenerationStep(
        Generators.BOTORCH_MODULAR,
        num_trials,
        generator_kwargs={
            # Ax's usual transforms would rescale the outputs, but not the threshold.
            "transforms": [ProblemOrder, MapKeyToFloat],
            "transform_configs": {"ProblemOrder": {"names": problem.names}},
            "surrogate_spec": SurrogateSpec([ModelConfig(outcome_transform_classes=[Standardize])]),
            "acquisition_class": CandidateAcquisition,
            "botorch_acqf_class": QSISUR,
            "botorch_acqf_options": {"problem": problem, "seed": as_seed(seed), **options},
        },
    )
    step = QSIGenerationStep(
        template.name,
        template.generator_specs,
        template.transition_criteria,
        template.pausing_criteria,
    )
    step._step_index = template._step_index
    return step


class QSIGenerationStep(GenerationNode):
    """Checks the experiment, and tells the generator which trials failed and which are pending."""

    @property
    def problem(self) -> QSIProblem:
        return self.generator_specs[0].generator_kwargs["botorch_acqf_options"]["problem"]

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        data = experiment.lookup_data() if data is None else data
        self._state = read_state(experiment, data, self.problem, None)
        config = experiment.optimization_config
        if config is not None and len(names := config.metric_names) > 1:
            raise ValueError(f"The step serves one metric, not {sorted(names)}: use the node.")
        super()._fit(experiment, data, **kwargs)

    def _gen(self, experiment: Experiment, **kwargs: Any) -> GeneratorRun:  # type: ignore[override]
        runs = {"failed": self._state.failed.tolist(), "pending": self._state.pending.tolist()}
        run = super()._gen(experiment, model_gen_options={"optimizer_kwargs": runs}, **kwargs)
        points = as_points((arm.parameters for arm in run.arms), self.problem)
        self._state = self._state.with_pending(points)
        return run


class ProblemOrder(Transform):
    """Hands the generator the parameters in the problem's order and in the user's units."""

    def transform_search_space(self, search_space: SearchSpace) -> SearchSpace:
        names: Any = self.config["names"]
        ranges: list[Any] = [search_space.parameters[name] for name in names]
        return SearchSpace(
            [RangeParameter(p.name, ParameterType.FLOAT, p.lower, p.upper) for p in ranges]
        )

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        return experiment_data


class CandidateAcquisition(Acquisition):
    """Maximises over the acquisition function's own candidates, as the paper does."""

    def optimize(  # type: ignore[override]
        self, n: int, optimizer_options: dict[str, Any], **unused: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        acqf: Any = self.acqf
        problem = acqf.problem
        runs = {k: as_rows(optimizer_options[k], k, problem.dim) for k in ("failed", "pending")}
        acqf.set_X_pending(None)
        X = propose(acqf, problem, n, observed=acqf.view.train_X, seed=acqf.seed, **runs)
        X = X.clamp(*torch.tensor(self.search_space_digest.bounds, dtype=X.dtype).T)
        return X, acqf(X[:, None]), X.new_ones(n)
