"""Run the function ``run(report)`` of each workload module, or of those named."""

import importlib
import os
import pkgutil
import sys

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"


def main() -> None:
    from benchmarks.harness import Report, Unavailable

    found = [module.name for module in pkgutil.iter_modules([os.path.dirname(__file__)])]
    report = Report()
    for name in sys.argv[1:] or [name for name in found if name not in ("__main__", "harness")]:
        try:
            importlib.import_module(f"benchmarks.{name}").run(report)
        except Unavailable as missing:
            print(f"| {name} | | not available: {missing} | | | |")
    print(f"\nTargets missed: {'; '.join(report.missed) or 'none'}")


if __name__ == "__main__":
    main()
