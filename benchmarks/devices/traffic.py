"""Reads a compiled TPU program, and says which operations move its bytes."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]\{([\d,]*)(?::(?:T\(([\d,]+)\))?([^}]*))?\}")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.+?) ([a-z-]+)\((.*?)\)(?:, |$)")
_MOVE_NOTHING = re.compile(r"parameter|constant|bitcast|(get-)?tuple(-element)?|while|conditional|.*-start|opt-barrier")


class Operation(NamedTuple):
    source: str
    """Its place in the model, as JAX names it."""
    description: str
    moved: int


def stored_bytes(types: str) -> int:
    """The size in main memory of these arrays, each padded to whole tiles."""
    total = 0
    for bits, shape, order, tile, rest in _ARRAY.findall(types):
        sizes = [int(shape.split(",")[int(axis)]) for axis in order.split(",") if axis]
        for i, step in zip(range(len(sizes)), reversed(tile.split(",")), strict=False):
            sizes[i] += -sizes[i] % int(step or 1)
        total += 0 if "S(" in rest else math.prod(sizes) * int(bits or 8) // 8
    return total


def operations(program: str) -> Iterator[Operation]:
    """Each operation is taken to read all its operands and to write all its results."""
    inner = set(re.findall(r"(?:calls|to_apply|select|scatter)=(%[\w.-]+)", program))
    for computation in program.split("\n\n"):
        if computation.split(" ", 1)[0] in inner:
            continue
        types = {}
        for line in computation.splitlines():
            if found := _INSTRUCTION.match(line):
                name, types[name], kind, operands = found.groups()
                if not (_MOVE_NOTHING.fullmatch(kind) or '"ConcatBitcast"' in line):
                    read = " ".join(types.get(operand, "") for operand in re.findall(r"%[\w.-]+", operands))
                    source = re.search(r'op_name="([^"]*)"', line)
                    is_copy = kind.endswith("-done")  # to or from the core's own memory
                    moved = stored_bytes(types[name].replace("S(", "(") if is_copy else f"{read} {types[name]}")
                    yield Operation(source[1] if source else "", f"{name} = {types[name]} <- {read}", moved)


def gb_by_part(program: str) -> dict[str, float]:
    """The traffic to main memory of each of the model's parts. The compiler's total also counts the core's memory."""
    totals: Counter[str] = Counter()
    for operation in operations(program):
        parts = re.findall(r"\b(block_0|pyramid|cross_scale|encoder)\b", operation.source)
        totals[parts[-1] if parts else "other"] += operation.moved
    return {part: moved / 1e9 for part, moved in sorted(totals.items())}
