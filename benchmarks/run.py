"""Run every benchmark, or those named, one after another. Keep the machine otherwise idle.

python benchmarks/run.py [--quick] [NAME ...]
"""

import os
import subprocess
import sys
from pathlib import Path

NAMES = (
    "parts",
    "parts_scaling",
    "design",
    "limits",
    "choose",
    "locate",
    "physics",
    "nonlinear",
    "compare_parts",
    "transient",
    "forward_solves",
    "two_ranks",
    "compare",
    "methods",
    "refinement",
    "beta_path",
    "tolerance",
    "communication",
)


def main() -> None:
    flags = [word for word in sys.argv[1:] if word == "--quick"]
    names = [word for word in sys.argv[1:] if word not in flags] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    single_threaded = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for name in names:
        print(f"\n## benchmarks/{name}.py", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script, *flags], env=single_threaded, check=True)


if __name__ == "__main__":
    main()
