"""SciPy's own tests, as installed, with each call of L-BFGS-B or SLSQP sent to `scipy_method`.

python -m benchmarks.scipy_suite [options for pytest]
"""

import functools
import inspect
import pathlib
import sys

import pytest
import scipy.optimize

import lbfgs_jax as lj

FILES = "slsqp optimize lbfgsb_hessinv lbfgsb_setulb minimize_constrained constraint_conversion"
NAMES = ("L-BFGS-B", "SLSQP")


class Router:
    """A pytest plugin. It runs what the files hold, and counts the tests that reach us."""

    def __init__(self):
        self.test, self.reached, self.failures, self.skipped = None, set(), {}, set()

    def pytest_configure(self):
        original = scipy.optimize.minimize

        @functools.wraps(original)
        def minimize(*args, **keywords):
            call = inspect.signature(original).bind(*args, **keywords)
            method = call.arguments.get("method")
            has_limits = call.arguments.get("bounds") is not None or call.arguments.get(
                "constraints"
            )
            if (method is None and has_limits) or (
                isinstance(method, str) and method.upper() in NAMES
            ):
                self.reached.add(self.test)
                call.arguments["method"] = lj.scipy_method
            return original(*call.args, **call.kwargs)

        scipy.optimize.minimize = scipy.optimize._minimize.minimize = minimize

    def pytest_runtest_setup(self, item):
        self.test = item.nodeid

    def pytest_runtest_logreport(self, report):
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            self.failures[report.nodeid] = " ".join(getattr(crash, "message", "").split())[:150]
        elif report.skipped:
            self.skipped.add(report.nodeid)


def main():
    folder, router = pathlib.Path(scipy.optimize.__file__).parent / "tests", Router()
    files = [str(folder / f"test_{name}.py") for name in FILES.split()]
    options = ["-q", "--tb=no", "-rN", "--disable-warnings", "-p", "no:cacheprovider"]
    pytest.main([*files, *options, f"--rootdir={folder}", *sys.argv[1:]], plugins=[router])
    reached = router.reached - router.skipped
    failures = {test: why for test, why in router.failures.items() if test in reached}
    for test, why in failures.items():
        print(f"{test.partition('::')[2]}: {why}")
    print(f"{len(reached) - len(failures)} of {len(reached)} pass, with SciPy {scipy.__version__}")


if __name__ == "__main__":
    main()
