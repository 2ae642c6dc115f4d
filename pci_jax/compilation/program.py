"""A jaxpr as a list of NumPy calls."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from pci_jax.compilation.primitives import PRIMITIVES

_LARGEST = 2**23
"""Bytes in one array. Beyond this, XLA's fused loops soon repay their compilation."""
_MOST_CALLS = 50_000
"""With the turns of its loops, so many NumPy calls take about as long as a compilation."""
_CALLED = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""Primitives that only call a jaxpr, and the parameter that holds it."""


class Unsuited(Exception):
    """The program is too large for NumPy, or uses what `PRIMITIVES` lacks."""


class _Step(NamedTuple):
    function: Callable[..., Any]
    inputs: list[int]
    outputs: list[tuple[int, np.dtype]]
    several: bool
    spent: set[int]
    """Slots that no later step reads."""


class Program:
    """Takes a jaxpr's arguments and returns its results, as NumPy arrays. Equations that no result needs are dropped."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        jaxpr, self.calls = closed.jaxpr, 0
        self._start: list[Any] = []
        self._slots: dict[Any, int] = {}
        self._arguments = [self._slot(variable) for variable in jaxpr.invars]
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            self._start[self._slot(variable)] = np.asarray(value, _dtype(variable))
        self._results = [self._slot(variable) for variable in jaxpr.outvars]
        self._steps: list[_Step] = []
        needed = set(self._results)
        for equation in reversed(jaxpr.eqns):
            if equation.effects:
                raise Unsuited("an effect")
            if any(self._slots.get(variable) in needed for variable in equation.outvars):
                inputs = [self._slot(variable) for variable in equation.invars]
                outputs = [(self._slot(variable), _dtype(variable)) for variable in equation.outvars]
                function, calls = _translate(equation)
                self._steps.append(
                    _Step(function, inputs, outputs, equation.primitive.multiple_results, {*inputs} - needed)
                )
                self.calls += calls
                needed.update(inputs)
        self._steps.reverse()
        if self.calls > _MOST_CALLS:
            raise Unsuited(f"{self.calls} calls")

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = self._start.copy()
        for slot, argument in zip(self._arguments, arguments, strict=True):
            values[slot] = argument
        for function, inputs, outputs, several, spent in self._steps:
            results = function(*[values[slot] for slot in inputs])
            for (slot, dtype), result in zip(outputs, results if several else (results,), strict=True):
                values[slot] = np.asarray(result, dtype)
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._results]

    def _slot(self, variable: Any) -> int:
        if isinstance(variable, Literal):
            self._start.append(np.asarray(variable.val, _dtype(variable)))
            return len(self._start) - 1
        if variable not in self._slots:
            self._slots[variable] = len(self._start)
            self._start.append(None)
        return self._slots[variable]


@lru_cache(1024)
def program_of(jaxpr: ClosedJaxpr) -> Program:
    """JAX keeps the trace of a function, so most parts of a program have been met before."""
    return Program(jaxpr)


def _dtype(variable: Any) -> np.dtype:
    shape, dtype = variable.aval.shape, variable.aval.dtype
    if not isinstance(dtype, np.dtype) or math.prod(shape) * dtype.itemsize > _LARGEST:
        raise Unsuited(f"an array {variable.aval}")
    return dtype


def _translate(equation: JaxprEqn) -> tuple[Callable[..., Any], int]:
    """An equation's function, and how many NumPy calls that makes. A `while` counts as one turn."""
    name, params = equation.primitive.name, equation.params
    if (name == "scatter" and params.get("update_jaxpr") is not None) or params.get("out_dtype") is not None:
        raise Unsuited(f"{name} with a function or a precision of its own")
    if name in PRIMITIVES:
        return partial(PRIMITIVES[name], **params), 1
    try:
        if name in _CALLED:
            called = program_of(params[_CALLED[name]])
            return called, called.calls
        if name == "cond":
            branches = [program_of(branch) for branch in params["branches"]]
            return lambda index, *operands: branches[index](*operands), max(branch.calls for branch in branches)
        if name == "while":
            test, body = program_of(params["cond_jaxpr"]), program_of(params["body_jaxpr"])
            return partial(_while, test, body, params["cond_nconsts"], params["body_nconsts"]), body.calls
        if name == "scan" and params["length"] and not params["reverse"]:
            body, length = program_of(params["jaxpr"]), params["length"]
            return partial(_scan, body, *_scan_counts(params), length), length * body.calls
    except (KeyError, AttributeError) as error:
        raise Unsuited(f"{name} without {error}, in this version of JAX") from error
    raise Unsuited(name)


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried. JAX 0.12 keeps them as trees."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    held, carried, _ = params["ft_in"].unpack()
    return len(held), len(carried)


def _while(test: Program, body: Program, tested: int, held: int, *operands: np.ndarray) -> list[np.ndarray]:
    carry = list(operands[tested + held :])
    while (going := test(*operands[:tested], *carry)[0]).any():
        # Under `vmap` the test is a vector, and only the unfinished members move on.
        moved = zip(body(*operands[tested : tested + held], *carry), carry, strict=True)
        carry = [new if going.all() else np.where(going.T, new.T, old.T).T for new, old in moved]
    return carry


def _scan(body: Program, held: int, carried: int, length: int, *operands: np.ndarray) -> list[np.ndarray]:
    carry, records = list(operands[held : held + carried]), []
    for turn in range(length):
        results = body(*operands[:held], *carry, *(series[turn, ...] for series in operands[held + carried :]))
        carry = results[:carried]
        records.append(results[carried:])
    return [*carry, *map(np.stack, zip(*records, strict=True))]
