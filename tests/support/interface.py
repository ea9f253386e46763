"""The public names and arguments of the package that is imported, as JSON.

PYTHONPATH=../release python tests/support/interface.py > tests/fixtures/COMMIT/interface.json
"""

import dataclasses
import inspect
import json

import lbfgs_jax as lj
from lbfgs_jax import plot


def describe_call(function):
    """Each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    default = lambda p: "" if p.default is p.empty else f"={p.default!r}"
    return [f"{p.kind.name} {p.name}{default(p)}" for p in parameters]


def describe():
    owned = lambda item: getattr(item, "__module__", None) == plot.__name__
    public = {name: getattr(lj, name) for name in lj.__all__}
    public |= {f"plot.{name}": item for name, item in vars(plot).items() if owned(item)}
    calls = {
        name: item for name, item in public.items() if "._" not in name and item is not lj.Status
    }
    calls |= {f"Solver.{name}": item for name, item in vars(lj.Solver).items() if name[0] != "_"}
    fields = {field.name for field in dataclasses.fields(lj.Result)}
    fields |= {name for name in dir(lj.Result) if name[0] != "_"}
    return {
        "calls": {name: describe_call(item) for name, item in calls.items()},
        "fields": sorted(fields),
        "statuses": {status.name: int(status) for status in lj.Status},
        "methods": sorted(item.name for item in public.values() if hasattr(item, "propose")),
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
