"""SIMD vectors of eight float32 numbers for kernels, with `+`, `-` and `*`.

A patch is too small for the compiler's own vectorizer, whose set-up and remainder loops then cost
more than the sums. `FloatVector` is LLVM's vector type: one AVX register, or two of SSE or NEON.
All functions here exist inside kernels only, and none checks an index.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mcvo.core.arrays import Floats, Image

LANES = 8
"""Numbers per vector: as many float32 as fill a 256-bit AVX register."""
_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_INDICES = ir.VectorType(_INT, LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_FUSE = ("contract",)


class FloatVector(Protocol):
    """The operators that a kernel may apply to a vector. A scalar operand is broadcast."""

    def __add__(self, other: Any) -> "FloatVector": ...
    def __sub__(self, other: Any) -> "FloatVector": ...
    def __mul__(self, other: Any) -> "FloatVector": ...


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_NUMBA_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(result: Any, dtype: Any = types.float32) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *operands)` callable in kernels. Arrays arrive as (data, columns)."""

    def define(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kinds = signature.args[0]
            values = _unpacked(builder, values[0])
            operands = [
                _operand(context, builder, kind, value)
                for kind, value in zip(kinds, values, strict=True)
            ]
            emitted = emit(builder, *operands)
            return emitted or context.get_dummy_value()

        def typed(_: Any, *kinds: Any) -> Any:
            arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
            if any(array.dtype != dtype or array.layout != "C" for array in arrays):
                return None
            return result(types.StarArgTuple.from_types(kinds)), lower

        return intrinsic(typed)

    return define


def _unpacked(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, i) for i in range(len(values.type))]


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        return array.data, builder.extract_value(array.shape, kind.ndim - 1)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.intp)
    if isinstance(kind, types.Float):
        return _broadcast(builder, context.cast(builder, value, kind, types.float32))
    return value


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _INT(0)), empty, [0] * LANES)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _pointer(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _load(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_pointer(builder, array[0], index, _VECTOR), align=4)


def _store(builder: Any, array: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _pointer(builder, array[0], index, _VECTOR), align=4)


def _load_even(builder: Any, array: Any, index: Any) -> Any:
    first = _load(builder, array, index)
    second = _load(builder, array, builder.add(index, index.type(LANES - 1)))
    return _shuffle(builder, first, second, (0, 2, 4, 6, 9, 11, 13, 15))


def _load_bytes(builder: Any, array: Any, index: Any) -> Any:
    packed = builder.load(_pointer(builder, array[0], index, _BYTES), align=1)
    return builder.sitofp(builder.zext(packed, _INDICES), _VECTOR)


def _total(builder: Any, lanes: Any) -> Any:
    kind = ir.FunctionType(_FLOAT, [_FLOAT, _VECTOR])
    add = get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f32")
    return builder.call(add, [_FLOAT(-0.0), lanes], fastmath=("reassoc",))


def _root(builder: Any, lanes: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
    return builder.call(root, [lanes])


def _bilinear(builder: Any, image: Any, x: Any, y: Any) -> Any:
    data, width = image
    left = builder.fptosi(x, _INDICES)
    top = builder.fptosi(y, _INDICES)
    fx = builder.fsub(x, builder.sitofp(left, _VECTOR))
    fy = builder.fsub(y, builder.sitofp(top, _VECTOR))
    at = builder.add(builder.mul(top, _broadcast(builder, builder.trunc(width, _INT))), left)
    indices = [builder.zext(builder.extract_element(at, _INT(k)), width.type) for k in range(LANES)]
    next_row = builder.gep(data, [width])
    upper = _lerp(builder, *_neighbours(builder, data, indices), fx)
    lower = _lerp(builder, *_neighbours(builder, next_row, indices), fx)
    return _lerp(builder, upper, lower, fy)


def _neighbours(builder: Any, data: Any, indices: list[Any]) -> tuple[Any, Any]:
    """Load the pixels at the indices and those to their right, each pair as one 64-bit load."""
    halves = []
    for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)):  # In this order, one shuffle separates them.
        pairs = ir.Constant(ir.VectorType(ir.DoubleType(), LANES // 2), ir.Undefined)
        for slot, lane in enumerate(lanes):
            pair = builder.load(_pointer(builder, data, indices[lane], ir.DoubleType()), align=4)
            pairs = builder.insert_element(pairs, pair, _INT(slot))
        halves.append(builder.bitcast(pairs, _VECTOR))
    a, b = halves
    left = (0, 2, 8, 10, 4, 6, 12, 14)
    return _shuffle(builder, a, b, left), _shuffle(builder, a, b, [lane + 1 for lane in left])


def _lerp(builder: Any, a: Any, b: Any, weight: Any) -> Any:
    return builder.fadd(a, builder.fmul(weight, builder.fsub(b, a), flags=_FUSE), flags=_FUSE)


def _define_operator(function: Any, instruction: str) -> None:
    def typed(a: Any, b: Any) -> Any:
        return (
            _NUMBA_VECTOR
            if a == _NUMBA_VECTOR and isinstance(b, _VectorType | types.Float)
            else None
        )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        b = _operand(context, builder, signature.args[1], values[1])
        return getattr(builder, instruction)(values[0], b, flags=_FUSE)

    type_callable(function)(lambda _: typed)
    for other in (_VectorType, types.Float):
        lower_builtin(function, _VectorType, other)(lower)


for _function, _name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define_operator(_function, _name)

if TYPE_CHECKING:

    def filled(value: float) -> FloatVector:
        """Return eight copies of a number."""

    def load(array: Floats, index: int) -> FloatVector:
        """Load eight numbers of a contiguous float32 array, starting at a flat index."""

    def load_even(array: Floats, index: int) -> FloatVector:
        """Load every second of the fifteen numbers that start at a flat index."""

    def load_bytes(image: Image, index: int) -> FloatVector:
        """Load eight numbers of a contiguous uint8 array, converted to float32."""

    def store(array: Floats, index: int, lanes: FloatVector) -> None:
        """Store eight numbers in a contiguous float32 array, starting at a flat index."""

    def total(lanes: FloatVector) -> float:
        """Return the sum of the eight numbers."""

    def root(lanes: FloatVector) -> FloatVector:
        """Return the square root of each number."""

    def bilinear(image: Floats, x: FloatVector, y: FloatVector) -> FloatVector:
        """Interpolate a float32 image at eight points, whose four neighbours must be inside it."""

else:
    filled = _instruction(_NUMBA_VECTOR)(lambda _, lanes: lanes)
    root = _instruction(_NUMBA_VECTOR)(_root)
    load = _instruction(_NUMBA_VECTOR)(_load)
    store = _instruction(types.none)(_store)
    load_even = _instruction(_NUMBA_VECTOR)(_load_even)
    load_bytes = _instruction(_NUMBA_VECTOR, types.uint8)(_load_bytes)
    total = _instruction(types.float32)(_total)
    bilinear = _instruction(_NUMBA_VECTOR)(_bilinear)
