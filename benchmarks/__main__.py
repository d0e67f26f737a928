"""Run the function ``run(report)`` of each workload module, or of those named."""

import importlib
import os
import pkgutil
import sys

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"


def main() -> None:
    from benchmarks.harness import Report, Unavailable

    result = [module.name for module in pkgutil.iter_modules([os.path.dirname(__file__)])]
    names = [name for name in result if name not in ("__main__", "harness")]
    if unknown := [name for name in sys.argv[1:] if name not in names]:
        sys.exit(f"There is no workload {unknown[0]!r}. Choose among {', '.join(names)}.")
    report = Report()
    for name in sys.argv[1:] or names:
        try:
            importlib.import_module(f"benchmarks.{name}").run(report)
        except Unavailable as missing:
            print(f"| {name} | | not available: {missing} | | | |")
    print(f"\nTargets missed: {'; '.join(report.missed) or 'none'}")


if __name__ == "__main__":
    main()
