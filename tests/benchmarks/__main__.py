"""`python -m tests.benchmarks [NAME ...]`: jaxuq beside its peers, as a Markdown table."""

import importlib
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.harness import WORKLOADS

for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):  # Each registers its workloads.
    importlib.import_module(f"tests.benchmarks.{path.stem}")

if sys.argv[1:2] == ["--here"]:
    for row in WORKLOADS[sys.argv[2]]():
        print(row, flush=True)
elif set(sys.argv[1:]) - set(WORKLOADS):
    sys.exit(f"The benchmarks are: {', '.join(WORKLOADS)}")
else:
    print("| Workload | jaxuq | Peer | Its figure | Peer/jaxuq | Target |")
    print("|---|---|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or WORKLOADS:
        subprocess.run([sys.executable, "-m", "tests.benchmarks", "--here", name], check=True)
