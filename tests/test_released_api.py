"""A program written against a release keeps working: its names, signatures and flags stay.

To record a release, unpack it with `git archive COMMIT | tar -x -C FOLDER`, and in that folder run
`PYTHONPATH=. python THIS_FILE > api_COMMIT.json`. Put that file among the fixtures, and
the commit in `RELEASES`.
"""

import argparse
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

from botorch_qsi import cli

RELEASES = ["83f2fd2", "09dc325", "1cca332"]
# The releases differ in this default, so only the later one's can hold. Calls to either work.
SUPERSEDED = {"83f2fd2": {"botorch_qsi.plot.pairwise": ["num_designs"]}}
MODULES = ["botorch_qsi", "botorch_qsi.ax", "botorch_qsi.plot", "botorch_qsi.test_functions"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def released(commit):
    return json.loads((Path(__file__).parent / "fixtures" / f"api_{commit}.json").read_text())


def parameters(function):
    """A row for each parameter: its name, its kind and, if it has one, its default."""
    rows = []
    for parameter in inspect.signature(function).parameters.values():
        rows.append([parameter.name, parameter.kind.name])
        if (default := parameter.default) is not parameter.empty:
            rows[-1].append(getattr(default, "__name__", None) or repr(default))
    return rows


def our_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("botorch_qsi")]


def describe(path):
    """The parameters of what a dotted path names; `None` for an attribute or a module."""
    value = pkgutil.resolve_name(path)
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    return parameters(value) if callable(value) and not is_error else None


def documented_attributes(kind):
    texts = [base.__doc__ or "" for base in our_classes(kind)]
    sections = re.findall(r"Attributes:\n((?: {8}.*\n)+)", "\n".join(texts))
    return re.findall(r"^ {8}(\w+):", "".join(sections), re.MULTILINE)


def flags():
    """For each flag of each command: its default, its number of values and its choices."""
    actions = cli._parser()._actions
    (commands,) = [item for item in actions if isinstance(item, argparse._SubParsersAction)]
    return {
        f"{command} {flag}": [repr(item.default), item.nargs, item.choices and list(item.choices)]
        for command, parser in commands.choices.items()
        for item in parser._actions
        for flag in item.option_strings or [item.dest]
    }


def record():
    """The public interface of the release in the current folder."""
    text = Path("docs/api.md").read_text(encoding="utf-8")
    paths = re.findall(r"^::: (\S+)", text, re.MULTILINE)  # as releases before 1.0 list them
    for module, section in re.findall(r"^## `(\S+)`\n(.*?)(?=^## |\Z)", text, re.M | re.S):
        names = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
        paths += [f"{module}.{name}" for name in re.findall(r"`(\S+?)`", names)]
    paths += [f"{name}.{item}" for name in MODULES for item in pkgutil.resolve_name(name).__all__]
    names, attributes, seen = {}, {}, set()
    for path in dict.fromkeys(paths):
        names[path], value = describe(path), pkgutil.resolve_name(path)
        if inspect.isclass(value) and value not in seen:
            seen.add(value)
            attributes[path] = documented_attributes(value)
            for member in (member for base in our_classes(value) for member in vars(base)):
                if not member.startswith("_") or member == "__call__":
                    names[f"{path}.{member}"] = describe(f"{path}.{member}")
    return {"names": names, "attributes": attributes, "flags": flags()}


def breaks(old, new):
    """The parameters for which a call that fitted the old signature would fail, or differ."""
    found, by_name = [], {row[0]: row for row in new}
    for index, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR"):
            matches = [row for row in new if row[1] == kind]
        elif kind == "KEYWORD_ONLY":
            matches = [row for row in new if row[0] == name and "KEYWORD" in row[1]]
        else:
            matches = [row for row in new[index : index + 1] if row[1] in POSITIONAL]
            if kind == "POSITIONAL_OR_KEYWORD":
                matches = [row for row in matches if row[:2] == [name, kind]]
        if not matches or (default and matches[0][2:] != default):
            found.append(name)
        else:
            by_name.pop(matches[0][0])
    added = [row[0] for row in by_name.values() if len(row) == 2 and not row[1].startswith("VAR")]
    return list(dict.fromkeys(found + added))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, c=0, *, k=2, more=3: None, []),
        (lambda a=0, b=1, k=2: None, []),
        (lambda b, a=1, *, k=2: None, ["a", "b"]),
        (lambda a, *, b=1, k=2: None, ["b"]),
        (lambda a, b=1, *, k=3: None, ["k"]),
        (lambda a, b=1: None, ["k"]),
        (lambda a, b=1, *, k=2, more: None, ["more"]),
    ],
)
def test_a_signature_may_grow_but_not_change(new, broken):
    assert breaks(parameters(lambda a, b=1, *, k=2: None), parameters(new)) == broken


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_the_same_arguments(release):
    faults = {}
    for path, old in released(release)["names"].items():
        try:
            new = describe(path)
        except (AttributeError, ImportError):
            if not is_set_on_instances(*path.rsplit(".", 1)) or old is not None:
                faults[path] = "is gone"
            continue
        if (old is None) != (new is None):
            faults[path] = "is a method in one release and an attribute in the other"
        elif old is not None and (broken := breaks(old, new)):
            faults[path] = broken
    for path, attributes in released(release)["attributes"].items():
        for name in attributes:
            if not hasattr(pkgutil.resolve_name(path), name) and not is_set_on_instances(
                path, name
            ):
                faults[f"{path}.{name}"] = "is gone"
    assert faults == SUPERSEDED.get(release, {})


def is_set_on_instances(path, name):
    """Whether a class declares this field, assigns this attribute or registers this buffer."""
    if not inspect.isclass(kind := pkgutil.resolve_name(path)):
        return False
    source = "".join(map(inspect.getsource, our_classes(kind)))
    return re.search(rf'^    {name}: |self\.{name}\b[^=\n(]* = |buffer\("{name}"', source, re.M)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_means_the_same(release):
    current = flags()
    for flag, (default, count, choices) in released(release)["flags"].items():
        assert current[flag][:2] == [default, count], flag
        assert current[flag][2] is None or set(choices or [None]) <= set(current[flag][2]), flag


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in record().items()
    ]
    print("{" + ",\n".join(parts) + "}")
