"""Raw addresses inside kernels, by which separately compiled stages reach one another."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from . import views
from .lanes import Lane
from .vector import DOUBLE, INT32, INT64, Vector


def pointer_to(kind: types.Type) -> Any:
    """A kernel function from an address to a pointer or a record."""

    @intrinsic
    def at(context: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(kind))

        return kind(types.intp), lower

    return at


doubles_at = pointer_to(types.CPointer(types.float64))
integers_at = pointer_to(types.CPointer(types.int64))
indices_at = pointer_to(types.CPointer(types.int32))


def _library_call(builder: Any, name: str, result: Any, values: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [INT64] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def prefetch_once(builder: Any, address: Any) -> None:
    """Start to load what is read only once, in a way that pushes no other data from the caches."""
    kind = ir.FunctionType(ir.VoidType(), [INT64.as_pointer(), INT32, INT32, INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.inttoptr(address, kind.args[0]), INT32(0), INT32(0), INT32(1)])


@intrinsic
def zeroed(context: Any, size: Any) -> Any:
    """The address of so many new bytes of zeros, or 0."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return _library_call(builder, "calloc", INT64, [values[0], INT64(1)])

    return types.intp(types.intp), lower


@intrinsic
def free(context: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        _library_call(builder, "free", ir.VoidType(), values)
        return context.get_dummy_value()

    return types.none(types.intp), lower


@intrinsic
def gather(context: Any, address: Any, positions: Any) -> Any:
    """The doubles after `address` at these whole positions, which differ between lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        start = builder.inttoptr(values[0], DOUBLE.as_pointer())
        found = Vector(builder, values[1]).gather(lambda i: builder.load(builder.gep(start, [i])))
        return found.value

    return positions(types.intp, positions), lower


@intrinsic
def fetch_and_add(context: Any, address: Any, amount: Any) -> Any:
    """Add to the counter at `address`, atomically, and return its old value."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        counter = builder.inttoptr(values[0], INT64.as_pointer())
        return builder.atomic_rmw("add", counter, values[1], "acq_rel")

    return types.int64(types.intp, types.int64), lower


@intrinsic
def acquire(context: Any, address: Any) -> Any:
    """Load a word, and with it see all that its writer did before its `release`."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], INT64.as_pointer()), "acquire", 8)

    return types.int64(types.intp), lower


@intrinsic
def release(context: Any, address: Any, word: Any) -> Any:
    """Store a word for another thread to `acquire`."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        place = builder.inttoptr(values[0], INT64.as_pointer())
        builder.store_atomic(values[1], place, "release", 8)
        return context.get_dummy_value()

    return types.none(types.intp, types.int64), lower


@intrinsic
def call_c(context: Any, address: Any) -> Any:
    """Call the C function at `address`, which takes nothing and gives an int."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        kind = ir.FunctionType(INT32, []).as_pointer()
        return builder.call(builder.inttoptr(values[0], kind), [])

    return types.int32(types.intp), lower


@intrinsic
def call_stage(context: Any, address: Any, arguments: Any) -> Any:
    """Call the compiled stage at `address`. It returns an integer, or −1 if it raises."""
    kinds = [types.unliteral(kind) for kind in arguments]

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        stage = builder.inttoptr(values[0], pointer)
        operands = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, stage, types.int64, kinds, operands)
        return builder.select(status.is_error, INT64(-1), result)

    return types.int64(types.intp, arguments), lower


def _array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    itemsize = INT64(1 if kind.dtype == types.boolean else 8)
    array, strides = context.make_array(kind)(context, builder), [itemsize]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    start = builder.inttoptr(address, array.data.type)
    populate_array(array, start, shape, strides, itemsize, meminfo=None)
    return array._getvalue()


def array_at(shape: tuple[int, ...], readonly: bool = False) -> Any:
    """A kernel function from an address to the NumPy array of doubles that lies there."""
    kind = types.Array(types.float64, len(shape), "C", readonly=readonly)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return _array(context, builder, kind, values[0], [INT64(n) for n in shape])

    return intrinsic(lambda context, address: (kind(types.intp), lower))


def unpacker(entries: Sequence[tuple[types.Type, int, int]]) -> Any:
    """A kernel function `unpack(table, rows)` that gives a tuple of parameters.

    Each entry is a type, a position and a width. With width 0 the value is in the 64-bit words at
    `table`: a number, or an array's address and shape. Otherwise it differs between lanes, and
    the position is its row after `rows`.
    """
    result = types.Tuple([kind for kind, _, _ in entries])

    def lower(context: Any, builder: Any, signature: Any, addresses: list[Any]) -> Any:
        table = builder.inttoptr(addresses[0], INT64.as_pointer())
        rows = builder.inttoptr(addresses[1], DOUBLE.as_pointer())

        def word(position: int) -> ir.Value:
            return builder.load(builder.gep(table, [INT32(position)]))

        def read(kind: types.Type, position: int, width: int) -> ir.Value:
            if isinstance(kind, Lane):
                return views.load(builder, rows, INT64(position), width).value
            if width:
                return builder.load(builder.gep(rows, [INT32(position * width)]))
            if not isinstance(kind, types.Array):
                return builder.bitcast(word(position), context.get_value_type(kind))
            shape = [word(position + 1 + i) for i in range(kind.ndim)]
            return _array(context, builder, kind, word(position), shape)

        return context.make_tuple(builder, result, [read(*entry) for entry in entries])

    return intrinsic(lambda context, table, rows: (result(types.intp, types.intp), lower))
