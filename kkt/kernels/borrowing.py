"""Count no references to what a kernel only looks into.

Its caller holds its arguments, and with them their fields and views. On a small plant the counting, which is
atomic, would cost more than the arithmetic. So a kernel must not keep a mutable struct's field in hand
while another kernel replaces that field. It is safe with a field that it also sets itself.
"""

from typing import Any

from numba import types
from numba.core import compiler, ir
from numba.core.compiler_machinery import register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering

from kkt.kernels.loops import CompactLoops

_ITERATORS = enumerate, zip
_VIEWS = "getiter", "iternext", "pair_first", "exhaust_iter", "build_tuple", "cast"


def is_counted(kind: Any) -> bool:
    return bool(cpu_target.target_context.data_model_manager[kind].contains_nrt_meminfo())


class BorrowingCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [(_Pass if each is NativeLowering else each, name) for each, name in passes.passes]
        passes.finalize()
        return [passes]


class _Lower(CompactLoops):
    context: Any

    def pre_lower(self) -> None:
        super().pre_lower()
        statements = [statement for block in self.blocks.values() for statement in block.body]
        self._borrowed = _borrowed_in(statements, self.fndesc.typemap)
        self._counting = self.context
        self._not_counting = self.context.subtarget(enable_nrt=False)
        vars(self._not_counting).pop("nrt", None)

    def lower_inst(self, statement: Any) -> None:
        is_assigned = isinstance(statement, ir.Assign) and statement.target.name in self._borrowed
        is_deleted = isinstance(statement, ir.Del) and statement.value in self._borrowed
        self.context = self._not_counting if is_assigned or is_deleted else self._counting
        super().lower_inst(statement)
        self.context = self._counting


@register_pass(mutates_CFG=True, analysis_only=False)
class _Pass(NativeLowering):
    _name = "borrowing_lowering"
    lowering_class = _Lower


def _borrowed_in(statements: list[Any], kinds: dict[str, Any]) -> set[str]:
    """Start from all variables, and strike out each that can come from one that is not borrowed."""
    assignments = [each for each in statements if isinstance(each, ir.Assign)]
    assignments = [each for each in assignments if is_counted(kinds[each.target.name])]
    replaced = {each.attr for each in statements if isinstance(each, ir.SetAttr)}
    borrowed = {each.target.name for each in assignments}
    borrowed -= {each.value.name for each in statements if isinstance(each, ir.Return)}
    borrowed -= {each.target.name for each in assignments if not _is_view(each, kinds, replaced)}
    while True:
        owned = {
            each.target.name
            for each in assignments
            for source in each.list_vars()
            if is_counted(kinds[source.name]) and source.name not in borrowed
        }
        if not owned & borrowed:
            return borrowed
        borrowed -= owned


def _is_view(assignment: Any, kinds: dict[str, Any], replaced: set[str]) -> bool:
    value = assignment.value
    if not isinstance(value, ir.Expr):
        return isinstance(value, ir.Arg | ir.Var)
    if value.op == "getattr":
        owner = kinds[value.value.name]
        owner = owner.type if isinstance(owner, types.Optional) else owner
        if value.attr in getattr(owner, "fields", ()):
            return value.attr not in replaced
        return isinstance(kinds[assignment.target.name], types.BoundFunction)
    if value.op in ("getitem", "static_getitem"):
        index = value.index if value.op == "getitem" else value.index_var
        return index is None or not is_counted(kinds[index.name])
    if value.op == "call":
        return getattr(kinds[value.func.name], "typing_key", None) in _ITERATORS
    return value.op in _VIEWS
