"""QSI-SUR on Ax's own modular BoTorch generator, as a step of a user's strategy."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import torch
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import Generators
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core import (
    ChoiceParameter,
    Data,
    Experiment,
    GeneratorRun,
    ObservationFeatures,
    Parameter,
    ParameterType,
    SearchSpace,
)
from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models.transforms import Standardize
from torch import Tensor

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.ax.experiment import read_state
from botorch_qsi.ax.parameters import as_point, held_columns, metric_names
from botorch_qsi.ax.subclasses import float_range
from botorch_qsi.campaign.batch import Batch
from botorch_qsi.campaign.domain import Domain
from botorch_qsi.campaign.proposal import propose
from botorch_qsi.campaign.state import Run, State
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.constraint import ASK_AGAIN
from botorch_qsi.utils.checks import as_seed, check_type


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
    if "metadata" in problem.names:
        raise ValueError(
            "Ax's own generators reserve the name 'metadata'. Rename that input, or use "
            "QSIGenerationNode."
        )
    try:
        json.dumps(options)
    except TypeError as error:
        raise ValueError(f"Ax could not save the `options` {list(options)}: {error}.") from None
    categories = [list(entry.categories or ()) for entry in problem.space.inputs]
    template = GenerationStep(
        Generators.BOTORCH_MODULAR,
        num_trials,
        generator_kwargs={
            # Ax's usual transforms would rescale the outputs, but not the threshold.
            "transforms": [RemoveFixed, ProblemOrder],
            "transform_configs": {
                "ProblemOrder": {"names": problem.names, "categories": categories}
            },
            "surrogate_spec": SurrogateSpec([ModelConfig(outcome_transform_classes=[Standardize])]),
            "acquisition_class": CandidateAcquisition,
            "botorch_acqf_class": QSISUR,
            "botorch_acqf_options": {"problem": problem, "seed": as_seed(seed), **options},
        },
    )
    return QSIGenerationStep(template)


class QSIGenerationStep(GenerationNode):
    """Checks the experiment, and tells the generator which trials failed and which are pending."""

    def __init__(self, template: GenerationNode) -> None:
        super().__init__(
            template.name,
            template.generator_specs,
            template.transition_criteria,
            template.pausing_criteria,
        )
        self._step_index = template._step_index  # Ax chains a list of steps by it
        self._state = State(self.problem)

    @property
    def problem(self) -> QSIProblem:
        return self.generator_specs[0].generator_kwargs["botorch_acqf_options"]["problem"]

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        data = experiment.lookup_data() if data is None else data
        self._state = read_state(experiment, data, self.problem, None)
        config = experiment.optimization_config
        if config is not None and len(names := config.metric_names) > 1:
            raise ValueError(f"The step serves one metric, not {sorted(names)}: use the node.")
        (name,) = metric_names(experiment, self.problem, None)
        table, keys = data.df, {(*run.extras.values(), name) for run in self._state.results}
        rows = zip(table["trial_index"], table["arm_name"], table["metric_name"], strict=True)
        table = table[[row in keys for row in rows]].drop(columns="step", errors="ignore")
        super()._fit(experiment, Data(df=table), **kwargs)

    def _gen(self, experiment: Experiment, **kwargs: Any) -> GeneratorRun:  # type: ignore[override]
        problem, space = self.problem, experiment.search_space
        if problem.space.lacks_constraint:
            raise ValueError(ASK_AGAIN)
        held = held_columns(kwargs.pop("fixed_features", None), problem, space)
        record = {
            "state": self._state,
            "domain": Domain(problem, None, held),
            "count": len(experiment.trials),
        }
        options = {"optimizer_kwargs": {"proposal": record}}
        run = super()._gen(experiment, model_gen_options=options, **kwargs)
        points = [as_point(arm.parameters, problem.space.inputs) for arm in run.arms]
        self._state = self._state.with_runs([Run(0, x) for x in points])
        return run


class ProblemOrder(Transform):
    """Hands the generator the problem's rows: in its order and units, and names as indices."""

    @property
    def _categories(self) -> dict[str, list[str]]:
        config: Any = self.config
        pairs = zip(config["names"], config.get("categories", ()), strict=False)
        return {name: values for name, values in pairs if values}

    def transform_search_space(self, search_space: SearchSpace) -> SearchSpace:
        names: Any = self.config["names"]
        parameters: list[Parameter] = []
        for name in names:
            if name in self._categories:
                indices: Any = list(range(len(self._categories[name])))
                options: Any = {"is_ordered": False, "sort_values": True}
                parameters.append(ChoiceParameter(name, ParameterType.INT, indices, **options))
                continue
            parameter: Any = search_space.parameters[name]  # a choice or a range
            values = getattr(parameter, "values", None) or (parameter.lower, parameter.upper)
            parameters.append(float_range(name, min(values), max(values)))
        return SearchSpace(parameters)

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        arms = experiment_data.arm_data.copy()
        for name, values in self._categories.items():
            arms[name] = arms[name].map(values.index)
        return ExperimentData(arms, experiment_data.observation_data)

    def transform_observation_features(
        self, observation_features: list[ObservationFeatures]
    ) -> list[ObservationFeatures]:
        return self._recode(observation_features, lambda values, name: values.index(name))

    def untransform_observation_features(
        self, observation_features: list[ObservationFeatures]
    ) -> list[ObservationFeatures]:
        return self._recode(observation_features, lambda values, index: values[round(index)])

    def _recode(
        self, features: list[ObservationFeatures], code: Callable[[list[str], Any], int | str]
    ) -> list[ObservationFeatures]:
        for point in features:
            for name in self._categories.keys() & point.parameters.keys():
                point.parameters[name] = code(self._categories[name], point.parameters[name])
        return features


class CandidateAcquisition(Acquisition):
    """Maximises over the acquisition function's own candidates, as the paper does."""

    def optimize(  # type: ignore[override]
        self, n: int, optimizer_options: dict[str, Any], **unused: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        acqf: Any = self.acqf
        state, domain, count = optimizer_options["proposal"].values()
        acqf.set_X_pending(None)
        X = propose(acqf, Batch(n), state, acqf.seed + count, domain)
        X = X.clamp(*torch.tensor(self.search_space_digest.bounds, dtype=X.dtype).T)
        return X, acqf(X[:, None]), X.new_ones(n)
