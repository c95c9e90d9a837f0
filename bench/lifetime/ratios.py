"""ratios.py PROGRAM [FLAG...]: run lifetime.cc, and print tmmalloc's time against each peer's."""

import json
import re
import statistics
import subprocess
import sys
from collections import defaultdict

FLAGS = ["--benchmark_format=json", "--benchmark_min_time=0.05", "--benchmark_repetitions=7",
         "--benchmark_enable_random_interleaving=true"]


def main(argv: list[str]) -> None:
    output = subprocess.check_output([argv[0], *FLAGS, *argv[1:]])
    times: dict[tuple[str, int], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for entry in json.loads(output)["benchmarks"]:
        if entry["run_type"] == "iteration":
            workload, subject, argument = re.split(r"<|>/", entry["name"])
            times[workload, int(argument)][subject].append(entry["real_time"])

    print("| workload | peer | tmmalloc, ns | peer, ns | ratio |\n|---|---|--:|--:|--:|")
    for (workload, count), subjects in sorted(times.items()):
        medians = {name: statistics.median(runs) for name, runs in sorted(subjects.items())}
        for own in [name for name in medians if name.startswith("tmmalloc")]:
            ours = medians.pop(own)
            for peer, theirs in medians.items():
                print(f"| {workload}/{count} | {peer} | {ours:.2f} | {theirs:.2f} "
                      f"| {ours / theirs:.2f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
