"""Eight complex numbers as one value in vector registers, for jitted loops that do the same at many nodes.

Numba vectorizes long loops only, and those over the rows of a small matrix are short: an LU of order 30 ran
ten times slower that way. So the nodes are the vector. Arrays are complex and C-ordered, with `LANES` nodes
on their last axis. `load` gives one such row, on which +, − and * work lane by lane.

The Python bodies say what each function does, and are what runs under NUMBA_DISABLE_JIT=1.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..runtime.types import Array

LANES = 8  # doubles in the widest registers; on narrower ones the compiler takes two or four

Lanes: TypeAlias = Any


def load(array: Array, index: tuple[int, ...]) -> Lanes:
    """No bound is checked, and no index counts from the end."""
    return array[index].copy()


def store(array: Array, index: tuple[int, ...], value: Lanes) -> None:
    array[index] = value


def spread(number: complex) -> Lanes:
    return np.full(LANES, number, complex)


def conj(value: Lanes) -> Lanes:
    return value.conj()


def squares(value: Lanes) -> Lanes:
    """|value|²."""
    return value.real**2 + value.imag**2 + 0j


def inverse_root(square: Lanes, least: float) -> Lanes:
    """1/√square for real lanes, of which those under `least` count as that."""
    return 1 / np.sqrt(np.maximum(square.real, least)) + 0j


def in_lanes(array: Array) -> Array:
    """A complex copy whose last axis is split into groups of `LANES`. The last entry fills the last group."""
    groups = math.ceil(array.shape[-1] / LANES)
    filled = np.take(array, np.arange(groups * LANES), axis=-1, mode="clip")
    return filled.astype(complex, copy=False).reshape(*array.shape[:-1], groups, LANES)


# The rest gives Numba the code of these functions, through its extension API. There a value is a pair of
# vectors, the real and the imaginary parts.

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_IN_MEMORY = ir.VectorType(ir.DoubleType(), 2 * LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSED = ("contract", "reassoc", "nsz")  # lets a product and a sum become one instruction


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="sparse_gears.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


def _compiled_as(function: Any, result: Any, *accepted: Any) -> Callable[[Callable[..., Any]], None]:
    """Register `emit(builder, *arguments)` as the code of `function` for those classes of Numba types.

    `emit` gets lanes as (real, imaginary), a number likewise, and an array with its index as an address.
    """
    takes_array = accepted[0] is types.Array

    def fits(*given: Any) -> Any:
        if not all(map(isinstance, given, accepted)):
            return None
        if takes_array:
            array, index = given[:2]
            if (array.dtype, array.layout, array.ndim) != (types.complex128, "C", len(index) + 1):
                return None
        return result

    def register(emit: Callable[..., Any]) -> None:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = list(zip(signature.args, values, strict=True))
            operands = []
            if takes_array:
                array, index, *arguments = arguments
                operands.append(_address(context, builder, array, index))
            operands += [_parts(context, builder, *argument) for argument in arguments]
            parts = emit(builder, *operands)
            return context.get_dummy_value() if parts is None else cgutils.pack_struct(builder, parts)

        # Numba reads the number of arguments from the signature, so `*given` would not do.
        typers = {1: lambda a: fits(a), 2: lambda a, b: fits(a, b), 3: lambda a, b, c: fits(a, b, c)}
        type_callable(function)(lambda _: typers[len(accepted)])
        lower_builtin(function, *accepted)(lower)

    return register


def _address(context: Any, builder: Any, array: Any, index: Any) -> Any:
    """Of the row of lanes `array[index]`. Each of the two is a pair of a Numba type and a value."""
    (array_type, array_value), (index_types, index_value) = array, index
    entries = zip(cgutils.unpack_tuple(builder, index_value), index_types, strict=True)
    indices = [context.cast(builder, entry, entry_type, types.intp) for entry, entry_type in entries]
    indices.append(context.get_constant(types.intp, 0))
    view = context.make_array(array_type)(context, builder, array_value)
    first = cgutils.get_item_pointer(context, builder, array_type, view, indices)
    return builder.bitcast(first, _IN_MEMORY.as_pointer())


def _parts(context: Any, builder: Any, numba_type: Any, value: Any) -> list[Any]:
    """The vectors of real and of imaginary parts. A number is repeated in every lane."""
    if isinstance(numba_type, _LanesType):
        return [builder.extract_value(value, part) for part in (0, 1)]
    number = context.cast(builder, value, numba_type, types.complex128)
    firsts = [
        builder.insert_element(_VECTOR(None), builder.extract_value(number, part), ir.IntType(32)(0))
        for part in (0, 1)
    ]
    return [_shuffled(builder, first, first, [0] * LANES) for first in firsts]


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(list(order)))


@_compiled_as(load, _LANES, types.Array, types.BaseTuple)
def _load(builder: Any, address: Any) -> Any:
    row = builder.load(address, align=8)
    return [_shuffled(builder, row, row, range(part, 2 * LANES, 2)) for part in (0, 1)]


@_compiled_as(store, types.none, types.Array, types.BaseTuple, _LanesType)
def _store(builder: Any, address: Any, value: Any) -> None:
    order = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
    builder.store(_shuffled(builder, value[0], value[1], order), address, align=8)


@_compiled_as(spread, _LANES, types.Number)
def _spread(builder: Any, number: Any) -> Any:
    return number


@_compiled_as(conj, _LANES, _LanesType)
def _conj(builder: Any, value: Any) -> Any:
    return [value[0], builder.fneg(value[1])]


@_compiled_as(squares, _LANES, _LanesType)
def _squares(builder: Any, value: Any) -> Any:
    real, imaginary = (builder.fmul(part, part, flags=_FUSED) for part in value)
    return [builder.fadd(real, imaginary, flags=_FUSED), _VECTOR(None)]


@_compiled_as(inverse_root, _LANES, _LanesType, types.Float)
def _inverse_root(builder: Any, square: Any, least: Any) -> Any:
    raised = builder.select(builder.fcmp_ordered("<", square[0], least[0]), least[0], square[0])
    root = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
    )
    return [builder.fdiv(_VECTOR([1.0] * LANES), builder.call(root, [raised])), _VECTOR(None)]


@_compiled_as(operator.add, _LANES, _LanesType, _LanesType)
def _add(builder: Any, left: Any, right: Any) -> Any:
    return [builder.fadd(*parts, flags=_FUSED) for parts in zip(left, right, strict=True)]


@_compiled_as(operator.sub, _LANES, _LanesType, _LanesType)
def _subtract(builder: Any, left: Any, right: Any) -> Any:
    return [builder.fsub(*parts, flags=_FUSED) for parts in zip(left, right, strict=True)]


@_compiled_as(operator.mul, _LANES, _LanesType, _LanesType)
def _multiply(builder: Any, left: Any, right: Any) -> Any:
    """(a + ib)(c + id)."""
    (ac, ad), (bc, bd) = ([builder.fmul(one, other, flags=_FUSED) for other in right] for one in left)
    return [builder.fsub(ac, bd, flags=_FUSED), builder.fadd(ad, bc, flags=_FUSED)]
