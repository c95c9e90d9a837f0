"""A service's kind of work: build records, pass them through JSON, and index their words."""

import collections
import json
import sys

index: dict[str, list[tuple[str, int]]] = collections.defaultdict(list)
recent: collections.deque[object] = collections.deque(maxlen=30)
for page in range(int(sys.argv[1])):
    records = [
        {
            "id": f"item-{n}",
            "price": n * 0.25,
            "sizes": [n + step for step in range(n % 9)],
            "title": " ".join(f"word{n * step % 9973}" for step in range(1, 2 + n % 12)),
        }
        for n in range(page * 500, (page + 1) * 500)
    ]
    received = json.loads(json.dumps(records))
    recent.append(received)
    for record in received:
        for position, word in enumerate(record["title"].upper().split()):
            index[word].append((record["id"], position))
print(len(index), sorted((len(places), word) for word, places in index.items())[-5:])
