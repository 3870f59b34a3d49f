"""Stata's files, read by pandas, with value labels and accents as R reads them."""

from __future__ import annotations

import contextlib
import io
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from cplm_py._columns import categorical
from cplm_py.io.readers.decoding import open_bytes
from cplm_py.io.readers.options import ReadOptions
from cplm_py.io.readers.typed import blanks_as_missing

#: Where the columns' types begin in the formats 110 and 111, and the codes of numbers in each.
_TYPES_START = 109
_NUMBER_TYPES = dict(zip(b"bilfd", range(251, 256), strict=True))


def _without_format_110(content: bytes) -> bytes:
    """R's default format as 111, which pandas 2 knows too. Only the codes of the types differ."""
    if content[0] != 110:
        return content
    end = _TYPES_START + int.from_bytes(content[4:6], "big" if content[1] == 1 else "little")
    types = bytes(_NUMBER_TYPES.get(x, x - 127) for x in content[_TYPES_START:end])
    return bytes([111]) + content[1:_TYPES_START] + types + content[end:]


def read_stata(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A Stata file. Value labels become the levels of unordered factors, in their codes' order."""
    with open_bytes(path) as file:
        content = _without_format_110(file.read())
    # pandas refuses one label on two codes, so the labels are put on here.
    with StataReader(io.BytesIO(content), convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels() if content[0] not in range(102, 109) else {}
        set_names = reader._lbllist

    def decoded(text: Any) -> Any:
        """Formats before Stata 14 are read as Latin-1, but R's write.dta puts UTF-8 in them."""
        with contextlib.suppress(UnicodeError, AttributeError):
            return text.encode("latin-1").decode(options.encoding or "utf-8")
        return text

    for (name, values), set_name in zip(frame.items(), set_names, strict=True):
        if set_name in label_sets:
            codes, present = pd.factorize(values, sort=True)
            labels = (decoded(label_sets[set_name].get(x, x)) for x in present)
            frame[name] = categorical(codes, labels)
        elif values.dtype.kind == "O":
            frame[name] = values.map({x: decoded(x) for x in values.dropna().unique()})
    return blanks_as_missing(frame.rename(columns=decoded))
