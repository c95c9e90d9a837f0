"""CPython's collector on the graphs of cycles.c. Run as `cycles.py tree|random SCALE`."""

from __future__ import annotations

import argparse
import gc
import json
import os
import time

LIVE_PER_PAIR = 100


class Node:
    __slots__ = ("left", "right")

    def __init__(self, left: Node | None, right: Node | None) -> None:
        self.left, self.right = left, right


def build(live: int, random: bool) -> Node:
    nodes: list[Node] = []
    seed = 1
    for i in range(live):
        child = 2 * (live - i)
        seed = seed * 48271 % 2147483647
        if random:
            nodes.append(Node(nodes[i - 1], nodes[seed % i]) if i else Node(None, None))
        else:
            nodes.append(Node(nodes[live - child] if child <= live else None,
                              nodes[live - child - 1] if child < live else None))
        if i % LIVE_PER_PAIR == 0:
            first = Node(None, None)
            first.left = Node(first, None)
    return nodes[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", choices=["tree", "random"])
    parser.add_argument("scale", type=float, nargs="?", default=1)
    arguments = parser.parse_args()
    if not 1e-6 <= arguments.scale <= 50:
        parser.error("the scale must be from 0.000001 to 50")
    gc.collect()
    gc.disable()
    root = build(int(10e6 * arguments.scale), arguments.graph == "random")
    start = time.perf_counter()
    collected = gc.collect()
    seconds = round(time.perf_counter() - start, 2)
    print(json.dumps({"collected": collected, "at_once_seconds": seconds}), flush=True)
    os._exit(not root)  # with the graph still alive, which spares taking it apart


if __name__ == "__main__":
    main()
