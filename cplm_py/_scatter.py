"""The loop that adds rows into cells, as machine code. Import this only once it will pay.

numba takes a second to import and more to compile, which a first fit cannot afford. Its own back
end, llvmlite, builds this one loop in a small part of that, with nothing kept on disk.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

_INT = ir.IntType(64)
_PLACE = ir.IntType(32)
_DOUBLE = ir.DoubleType()
_engines: list[Any] = []  # which own the code


def _loop(vectors: int, lanes: int, codings: int, targets: Sequence[tuple[int, ...]]) -> Any:
    """The module of a function of (rows, places, layout, totals, *vectors), with rows > 0::

        for i in range(rows):
            for t, target in enumerate(targets):
                cell = layout[2 * t] + places[i, target[-1]]
                if len(target) == 2:
                    cell += layout[2 * t + 1] * places[i, target[0]]
                totals[cell, :len(vectors)] += [x[i] for x in vectors]

    A row of `totals` has `lanes` numbers, so that one instruction adds them all.
    """
    module = ir.Module()
    cell_type = ir.VectorType(_DOUBLE, lanes)
    pointers = (ir.PointerType(x) for x in (_PLACE, _INT, cell_type, *[_DOUBLE] * vectors))
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INT, *pointers]), "scatter")
    rows, places, layout, totals, *sources = function.args
    start, body, end = (function.append_basic_block() for _ in range(3))
    code = ir.IRBuilder(start)

    def read(array: Any, position: Any) -> Any:
        return code.load(code.gep(array, [position]))

    numbers = [read(layout, _INT(k)) for k in range(2 * len(targets))]
    code.branch(body)

    code.position_at_end(body)
    i = code.phi(_INT)
    row = cell_type(None)
    for lane, source in enumerate(sources):
        row = code.insert_element(row, read(source, i), _INT(lane))
    first = code.mul(i, _INT(codings))
    own = [code.sext(read(places, code.add(first, _INT(k))), _INT) for k in range(codings)]
    for t, target in enumerate(targets):
        cell = code.add(numbers[2 * t], own[target[-1]])
        if len(target) == 2:
            cell = code.add(cell, code.mul(numbers[2 * t + 1], own[target[0]]))
        address = code.gep(totals, [cell])
        code.store(code.fadd(code.load(address, align=8), row), address, align=8)
    following = code.add(i, _INT(1))
    i.add_incoming(_INT(0), start)
    i.add_incoming(following, body)
    code.cbranch(code.icmp_signed("<", following, rows), body, end)

    code.position_at_end(end)
    code.ret_void()
    return module


@functools.cache
def scatter(
    vectors: int, lanes: int, codings: int, targets: tuple[tuple[int, ...], ...]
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
    text = str(_loop(vectors, lanes, codings, targets))
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(text, binding.create_context()), machine
    )
    engine.finalize_object()
    _engines.append(engine)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * (3 + vectors))
    return signature(engine.get_function_address("scatter"))
