"""Reorder a long run of instructions, so that equal operations follow each other.

The interpreter branches on each operation. A processor learns those branches by heart for a short
tape, but on a long one it guesses wrongly so often that the guesses take most of the time.
"""

from collections import defaultdict

# An operation, its target register and its two source registers.
Instruction = tuple[int, int, int, int]

# A processor learns the branches of so many instructions.
_SHORT = 200


def in_batches(code: list[Instruction]) -> list[Instruction]:
    """The same instructions, each still after those whose results it reads."""
    if len(code) <= _SHORT:
        return code
    targets = {target for _, target, _, _ in code}
    readers: dict[int, list[Instruction]] = defaultdict(list)
    ready: dict[int, list[Instruction]] = defaultdict(list)
    n_awaited, ordered = {}, []
    for each in code:
        op, target, a, b = each
        n_awaited[target] = len(awaited := {a, b} & targets)
        for source in awaited:
            readers[source].append(each)
        if not awaited:
            ready[op].append(each)
    while ready:
        op = max(ready, key=lambda op: len(ready[op]))
        # The batch grows as it is read, by whatever else of its kind becomes ready.
        for each in ready[op]:
            for reader in readers[each[1]]:
                n_awaited[reader[1]] -= 1
                if not n_awaited[reader[1]]:
                    ready[reader[0]].append(reader)
        ordered += ready.pop(op)
    return ordered
