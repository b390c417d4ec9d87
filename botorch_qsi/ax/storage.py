"""Register our objects with Ax, so that a client that uses them saves to JSON and loads again."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from ax.generation_strategy.generation_node import GenerationNode
from ax.storage.botorch_modular_registry import register_acquisition, register_acquisition_function
from ax.storage.json_store.encoders import (
    generation_node_to_dict,
    objective_to_dict,
    range_parameter_to_dict,
)
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from botorch_qsi.acquisition import STRATEGIES
from botorch_qsi.ax.node import QSIGenerationNode, SavedNode
from botorch_qsi.ax.step import CandidateAcquisition, ProblemOrder, QSIGenerationStep
from botorch_qsi.ax.subclasses import NamedObjective, NarrowRangeParameter
from botorch_qsi.campaign.planner import settings_from_record
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.problem import QSIProblem

VERSION = 4


def _pack(record: dict[str, Any]) -> str:
    """As one string, since Ax's decoder rewrites some keys and values of plain data."""
    return json.dumps({"version": VERSION, **record})


def _unpack(text: str) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(text)
    if (version := record.pop("version")) > VERSION:
        raise ValueError(
            f"The snapshot has the newer format version {version}, and this release reads up to "
            f"version {VERSION}. Upgrade botorch-qsi."
        )
    return record


def _encode_problem(problem: QSIProblem) -> dict[str, Any]:
    return {"record": _pack(problem.to_record())}


def _decode_problem(record: str) -> QSIProblem:
    return QSIProblem.from_record(_unpack(record))


def _encode_node(node: QSIGenerationNode) -> dict[str, Any]:
    metrics = node.metrics if isinstance(node.metrics, str | None) else list(node.metrics)
    saved = node.to_saved()
    record = {
        "metrics": metrics,
        "warm_start": [selection.to_record() for selection in saved.warm_start],
        "unsaved": list(saved.unsaved),
        "exact": list(saved.exact.items()),
    }
    return {
        "problem": node.planner.problem,
        "name": node.name,
        "transition_criteria": node.transition_criteria,
        "record": _pack(node.planner.to_record() | record),
    }


def _decode_node(record: str, **arguments: Any) -> QSIGenerationNode:
    fields = _unpack(record)
    saved = SavedNode(
        fields.get("start", "box"),  # version 1 knew no other
        tuple(map(Selection.from_record, fields["warm_start"])),
        fields.get("unsaved", []),
        {tuple(key): tuple(reading) for key, reading in fields.get("exact", [])},
    )
    settings = settings_from_record(fields)
    return QSIGenerationNode(metrics=fields["metrics"], **settings, **arguments, _saved=saved)


def _encode_step(step: QSIGenerationStep) -> dict[str, Any]:
    return {"node": generation_node_to_dict(step) | {"__type": "GenerationNode"}}


def _decode_step(node: GenerationNode) -> QSIGenerationStep:
    return QSIGenerationStep(node)


def _register(
    kind: type, encode: Callable[[Any], dict[str, Any]], decode: Callable[..., Any]
) -> None:
    CORE_ENCODER_REGISTRY[kind] = lambda value: {"__type": kind.__name__, **encode(value)}
    CORE_DECODER_REGISTRY[kind.__name__] = decode


_register(QSIProblem, _encode_problem, _decode_problem)
_register(QSIGenerationNode, _encode_node, _decode_node)
_register(QSIGenerationStep, _encode_step, _decode_step)
_register(NarrowRangeParameter, range_parameter_to_dict, NarrowRangeParameter)
_register(NamedObjective, objective_to_dict, NamedObjective)
register_transform(ProblemOrder)
register_acquisition(CandidateAcquisition)
for _strategy in STRATEGIES.values():
    register_acquisition_function(_strategy)
