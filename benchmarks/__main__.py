"""Run the function ``run(report)`` of each workload module, or of those named."""

import importlib
import os
import pkgutil
import sys

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"


def main() -> None:
    from benchmarks.harness import Unavailable
    from benchmarks.report import Report

    result = [module.name for module in pkgutil.iter_modules([os.path.dirname(__file__)])]
    names = [name for name in result if name not in ("__main__", "harness", "report")]
    if unknown := [name for name in sys.argv[1:] if name not in names]:
        sys.exit(f"There is no workload {unknown[0]!r}. Choose among {', '.join(names)}.")
    report = Report()
    for name in sys.argv[1:] or names:
        try:
            importlib.import_module(f"benchmarks.{name}").run(report)
        except Unavailable as missing:
            report.skipped.append(f"the rest of {name}, for want of {missing}")
    print(report.markdown())


if __name__ == "__main__":
    main()
