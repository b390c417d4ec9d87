import math
from functools import partial

import numpy as np
import pytest
import torch

from botorch_qsi.problem.calling import design_function
from tests.helpers import plate

pytestmark = pytest.mark.filterwarnings("error")
PLATE, DESIGNS = plate(), torch.tensor([[2.0, 2.0], [8.0, 6.0]], dtype=torch.double)


@pytest.mark.parametrize(
    ("constraint", "values"),
    [
        (lambda wall: wall <= 5, [[-1], [1]]),
        (lambda wall: np.float64(wall) <= 5, [[-1], [1]]),
        (lambda x: x[:, 0] <= 5, [[-1], [1]]),
        (lambda x: x.numpy() > 3, [[1, 1], [-1, -1]]),
        (lambda wall, ribs: (wall <= 5, 3 - ribs), [[-1, 1], [1, -3]]),
        (lambda wall, ribs: wall <= 5 and ribs - 4, [[-2], [1]]),
        (lambda wall, T, load=300: wall + T - load, [[-5], [1]]),
        (lambda **design: design["ribs"] - 4, [[-2], [2]]),
        (lambda designs: designs - 5, [[-3, -3], [3, 1]]),
    ],
)
def test_a_constraint_is_read_as_meant(constraint, values):
    assert design_function(PLATE, constraint, "constraint")(DESIGNS).tolist() == values


async def awaited(wall, scale=1):
    return wall


def yields(wall):
    yield wall


@pytest.mark.parametrize("name", ["cost", "constraint"])
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (3.0, "must be a function"),
        (float, "must be a function"),
        (lambda wall: None, "returned None"),
        (lambda x: None, "returned None"),
        (lambda wall: str(wall), "got text"),
        (lambda wall: {"mass": wall}, "dict"),
        (lambda wall: (-wall) ** 0.5, "complex"),
        (lambda wall: [], "shape"),
        (lambda x: x.sum(), "shape"),
        (lambda x: x[0] * x[1], "shape"),
        (lambda x: x[:, 0] + x[:, 1:], "more values"),
        (awaited, "async"),
        (partial(awaited, scale=2), "async"),
        (yields, "generator"),
        (lambda size: math.sqrt(size), r"raised.*n x 2 tensor.*\['wall', 'ribs'\]"),
        (lambda ribs: 1 / (ribs - 4), "ZeroDivisionError.*'ribs': 4"),
        (lambda load: load - 5, "'load', which varies"),
        (lambda wall, load: wall * load, "'load', which varies"),
        (lambda stress: stress - 5, "'stress', which varies"),
        (lambda Wall: Wall - 5, "Did you mean 'wall'"),
        (lambda wall, rbis: wall, "Did you mean 'ribs'"),
        (lambda wall: math.nan, "NaN at"),
    ],
)
def test_a_wrong_callable_is_refused_with_its_cause(name, function, words):
    with pytest.raises(ValueError, match=f"`{name}`.*{words}"):
        design_function(PLATE, function, name)(DESIGNS)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda wall: wall < 5, "True or False"),
        (lambda x: x[:, 0] < 5, "True or False"),
        (lambda wall, ribs: (wall, ribs), "one value"),
    ],
)
def test_a_cost_is_one_number_and_is_tried_at_once(cost, words):
    with pytest.raises(ValueError, match=words):
        design_function(PLATE, cost, "cost")


@pytest.mark.parametrize("name", ["cost", "constraint"])
@pytest.mark.parametrize("design", [{"wall": (1, 10)}, {"wall": (1, 10), "ribs": (2, 6)}])
@pytest.mark.parametrize(
    "function",
    [lambda losses: losses, lambda losses: np.sqrt(losses) - 2, lambda losses: losses.mean()],
)
def test_a_formula_in_an_unknown_name_is_not_handed_the_design(name, design, function):
    with pytest.raises(ValueError, match="'losses'"):
        design_function(plate(design=design), function, name)


def test_a_function_of_the_tensor_may_call_it_anything():
    problem = plate(design={"wall": (1, 10)})
    for function in (lambda rows: rows[:, :1], lambda rows: rows.sum(-1), lambda x: x):
        assert design_function(problem, function, "cost")(DESIGNS[:, :1]).tolist() == [[2], [8]]
