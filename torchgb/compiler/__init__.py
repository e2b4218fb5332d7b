"""A compiler from torch operations to native code, for functions of static shapes.

The passes, in order:

- `record` runs the function, and turns each operation into graph nodes by the table in `rules`.
- `simplify` drops what is unused, and merges what is computed twice.
- `fuse` groups the nodes into sweeps over rows, and `layout` gives them memory.
- `emit` writes LLVM IR with explicit vectors, and `machine` turns that into machine code.

All arithmetic is in float64, and booleans and whole numbers are held as such too.
"""
