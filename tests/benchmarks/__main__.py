"""`python -m tests.benchmarks [NAME ...]`: jaxuq beside its peers, as a Markdown table."""

import subprocess
import sys

from tests.benchmarks.harness import WORKLOADS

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
