"""The loop that adds rows into cells, as machine code. Import this only once it will pay.

numba takes a second to import and more to compile, which a first fit cannot afford. Its own back
end, llvmlite, builds this one loop in a small part of that, with nothing kept on disk.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

_INT = ir.IntType(64)
_PLACE = ir.IntType(32)
_DOUBLE = ir.DoubleType()
_engines: list[Any] = []  # which own the code

Pairs = tuple[tuple[int, int], ...]


def _loop(vectors: int, columns: int, lanes: int, codings: int, pairs: Pairs) -> Any:
    """The module of a function of (rows, places, sizes, *tables, *vectors, *columns).

    The tables are `singles`, `crossed` and `inner`, and there must be a row::

        for i in range(rows):
            w = vectors[0][i]
            row = [v[i] for v in vectors] + [w * x[i] for x in columns]
            for k in range(codings):
                singles[k][places[i, k]] += row
            for t, (a, b) in enumerate(pairs):
                crossed[t][places[i, a] * sizes[b] + places[i, b]] += w
            for j, x in enumerate(columns):
                inner[j] += x[i] * row

    A row is padded to `lanes` numbers, so that one instruction adds them all.
    """
    module = ir.Module()
    row_type = ir.VectorType(_DOUBLE, lanes)
    tables = [*[row_type] * codings, *[_DOUBLE] * len(pairs), row_type]
    pointers = map(ir.PointerType, [_PLACE, _INT, *tables, *[_DOUBLE] * (vectors + columns)])
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INT, *pointers]), "scatter")
    rows, places, sizes, *rest = function.args
    singles, (*crossed, inner) = rest[:codings], rest[codings : len(tables)]
    start, body, end = (function.append_basic_block() for _ in range(3))
    code = ir.IRBuilder(start)

    def read(array: Any, position: Any) -> Any:
        return code.load(code.gep(array, [position]))

    def add(table: Any, cell: Any, value: Any) -> None:
        address = code.gep(table, [cell])
        code.store(code.fadd(code.load(address, align=8), value), address, align=8)

    def packed(values: list[Any]) -> Any:
        row = row_type(None)
        for lane, value in enumerate(values):
            row = code.insert_element(row, value, _INT(lane))
        return row

    strides = [read(sizes, _INT(b)) for _, b in pairs]
    code.branch(body)

    code.position_at_end(body)
    i = code.phi(_INT)
    sums = [code.phi(row_type) for _ in range(columns)]
    numbers = [read(source, i) for source in rest[len(tables) :]]
    w, own = numbers[0], numbers[vectors:]
    row = packed(numbers[:vectors] + [code.fmul(w, x) for x in own])
    first = code.mul(i, _INT(codings))
    cells = [code.sext(read(places, code.add(first, _INT(k))), _INT) for k in range(codings)]
    for table, cell in zip(singles, cells, strict=True):
        add(table, cell, row)
    for table, stride, (a, b) in zip(crossed, strides, pairs, strict=True):
        add(table, code.add(code.mul(cells[a], stride), cells[b]), w)
    grown = [
        code.fadd(total, code.fmul(packed([x] * lanes), row))
        for total, x in zip(sums, own, strict=True)
    ]
    following = code.add(i, _INT(1))
    for value, later in zip([i, *sums], [following, *grown], strict=True):
        value.add_incoming(value.type(None), start)
        value.add_incoming(later, body)
    code.cbranch(code.icmp_signed("<", following, rows), body, end)

    code.position_at_end(end)
    for j, total in enumerate(grown):
        add(inner, _INT(j), total)
    code.ret_void()
    return module


@functools.cache
def scatter(
    vectors: int, columns: int, lanes: int, codings: int, pairs: Pairs
) -> Callable[..., None]:
    """`_loop`'s function, which takes addresses, checks nothing, and releases the lock."""
    with contextlib.suppress(RuntimeError):  # needed before llvmlite 0.45, and refused since
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    module = _loop(vectors, columns, lanes, codings, pairs)
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(str(module), binding.create_context()), machine
    )
    engine.finalize_object()
    _engines.append(engine)
    addresses = [ctypes.c_void_p] * (len(module.get_global("scatter").args) - 1)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *addresses)
    return signature(engine.get_function_address("scatter"))
