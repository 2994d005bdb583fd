"""Ask LLVM for compact loops.

It would unroll each loop and interleave its vectors, as for thousands of turns. Most of ours take a handful,
so that only lengthens the way in, and the time to compile.
"""

from typing import Any

from llvmlite import ir as llvm
from numba.core import ir, lowering


class CompactLoops(lowering.Lower):
    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        label = next(label for label, each in self.blocks.items() if each is block)
        last = block.terminator
        if isinstance(last, ir.Jump | ir.Branch) and min(last.get_targets()) <= label:
            self.builder.block.terminator.set_metadata("llvm.loop", _hints(self.module))


def _hints(module: Any) -> Any:
    """A loop's node begins with itself."""
    not_unrolled = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    not_interleaved = module.add_metadata(["llvm.loop.interleave.count", llvm.IntType(32)(1)])
    node = llvm.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = node, not_unrolled, not_interleaved
    return node
