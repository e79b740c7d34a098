"""Matrix Market files. SciPy builds the matrix; the checks here catch what it would let through."""

import io
from typing import Any

import numpy as np
import scipy.io

from .source import Source

_VALUES_PER_ENTRY = {"pattern": 0, "complex": 2}


def read_market(source: Source, lines: list[str]) -> Any:
    source.refuse_name()
    banner = next(filter(str.strip, lines)).lower().split()
    body = [line for line in lines if line.strip()[:1] not in ("", "%")]
    if len(banner) != 5 or not body:
        raise source.error("must start with '%%MatrixMarket matrix FORMAT FIELD SYMMETRY' and a size line")
    _, _, form, field, symmetry = banner
    # Declared as real, integers come to no harm and stray fractions are not cut off.
    head = f"%%MatrixMarket matrix {form} {'real' if 'integer' in field else field} {symmetry}\n{body[0]}\n"
    rows, columns, count = scipy.io.mminfo(io.BytesIO(head.encode()))[:3]
    is_sparse = form == "coordinate"
    source.check_size((rows, columns), count if is_sparse else None)
    if symmetry != "general":
        if rows != columns:
            raise source.error(f"is declared {symmetry} but is {rows} x {columns}")
        if not is_sparse:
            count = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    if len(body) - 1 != count:
        raise source.error(f"declares {count} entries but holds {len(body) - 1}")
    if count:  # SciPy stops at a number's first odd character, so that 1,5 would become 1
        kind = [("index", int, 2 * is_sparse), ("value", float, _VALUES_PER_ENTRY.get(field, 1))]
        sides = np.diff(np.loadtxt(body[1:], kind, comments=None, ndmin=1)["index"])
        if symmetry != "general" and (sides < 0).any() and (sides > 0).any():  # mirroring would add them
            raise source.error(f"is declared {symmetry} but lists entries on both sides of the diagonal")
    entries = "\n".join(body[1:]).replace(" +", " ").replace("\n+", "\n").removeprefix("+")
    return scipy.io.mmread(io.BytesIO(f"{head}{entries}\n".encode()))
