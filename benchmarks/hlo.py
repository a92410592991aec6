"""Counting what an optimised XLA program launches and writes, from its text."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all")


class Op(NamedTuple):
    result: str
    kind: str
    inputs: list[str]
    attributes: str


class Region(NamedTuple):
    """The kernels of a program, a loop or a branch, less those of the regions within it."""

    name: str
    depth: int
    passes: float
    asks_host: bool
    kernels: int
    written: int  # bytes in one pass


def _size(result: str) -> int:
    total = 0
    for kind, sizes in re.findall(r"(\w+)\[([\d,]*)\]", result):
        bits = int(re.sub(r"\D", "", kind) or 8)
        total += bits // 8 * math.prod(map(int, filter(None, sizes.split(","))))
    return total


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Op]] = {}
        self.roots: dict[str, str] = {}
        for block in re.split(r"\n(?=(?:ENTRY )?%)", text)[1:]:
            name = re.search(r"%(\S+)", block)[1]
            self.entry = name if block.startswith("ENTRY") else getattr(self, "entry", "")
            ops = self.computations[name] = {}
            line = r"^ +(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$"
            for root, name_of_op, result, kind, inputs, attributes in re.findall(line, block, re.M):
                ops[name_of_op] = Op(result, kind, re.findall(r"%([\w.-]+)", inputs), attributes)
                if root:
                    self.roots[name] = name_of_op

    def _called(self, op: Op) -> list[str]:
        names = re.findall(r"%([\w.-]+)", op.attributes.split("metadata=")[0])
        return [name for name in names if name in self.computations]

    def written(self, computation: str, name: str) -> int:
        """An update in place counts as the size of the update."""
        ops = self.computations[computation]
        op = ops[name]
        if op.kind == "fusion":
            inner = self._called(op)[0]
            return self.written(inner, self.roots[inner])
        if op.kind in ("tuple", "bitcast"):
            return sum(self.written(computation, part) for part in op.inputs)
        update = {"dynamic-update-slice": 1, "scatter": -1}.get(op.kind)
        return _size((op if update is None else ops[op.inputs[update]]).result)

    def _ops(self, computation: str) -> Iterator[tuple[str, str, Op]]:
        for name, op in self.computations[computation].items():
            if op.kind == "call":
                yield from self._ops(self._called(op)[0])
            elif op.kind not in _FREE:
                yield computation, name, op

    def regions(self, passes_of: Callable[[str], float | None]) -> list[Region]:
        """`passes_of(scope)` gives the passes, in the whole call, of a loop that asks the host."""

        def visit(names: list[str], region: Region) -> list[Region]:
            ops = [regions for name in names for regions in self._ops(name)]
            sizes = [self.written(*at) for *at, op in ops if op.kind not in _NESTING]
            regions = [region._replace(kernels=len(sizes), written=sum(sizes))]
            for *_, op in ops:
                if op.kind in _NESTING:
                    scopes = re.findall(r"counted_(\w+)", op.attributes) or [op.kind]
                    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', op.attributes)
                    passes = region.passes * int(known[1]) if known else passes_of(scopes[-1])
                    if not known and passes is None:
                        raise LookupError(f"No loop that was run matches {op.attributes[:300]}")
                    name = f"{known[1]} fixed passes" if known else scopes[-1]
                    inner = Region(name, region.depth + 1, passes, not known, 0, 0)
                    regions += visit(self._called(op), inner)
            return regions

        return visit([self.entry], Region("call", 0, 1, False, 0, 0))


_NESTING = ("while", "conditional")


def arithmetic(jaxpr: Any) -> float:
    """Count the operations of a JAX program's products and factorisations.

    A loop of no fixed length counts once.
    """
    total = 0.0
    for step in jaxpr.eqns:
        name, shape = step.primitive.name, step.invars[0].aval.shape if step.invars else ()
        if name == "dot_general":
            inner = math.prod(shape[axis] for axis in step.params["dimension_numbers"][0][0])
            total += 2 * inner * step.outvars[0].aval.size
        elif name in ("cholesky", "triangular_solve"):
            total += shape[-1] * step.outvars[0].aval.size / (3 if name == "cholesky" else 1)
        within = [part for part in step.params.values() if hasattr(part, "eqns")]
        total += step.params.get("length", 1) * sum(map(arithmetic, within))
    return total
