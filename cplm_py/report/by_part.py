"""Coefficients and their tables that also answer to a part's name, as R's lists do."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd


class SeriesByPart(pd.Series):
    """All the coefficients. ``x["zero"]`` or ``x.zero`` is one part's, without its prefix."""

    _metadata = ["_name", "_parts"]  # noqa: RUF012 (pandas reads this list)
    _parts: Mapping[str, pd.Series] = MappingProxyType({})

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self._parts and key not in self.index:
            return self._parts[key].copy()
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        return self._parts[name].copy() if name in self._parts else super().__getattr__(name)


class TableByPart(pd.DataFrame):
    """A row for each coefficient. ``x["zero"]`` or ``x.zero`` is one part's table."""

    _metadata = ["_parts"]  # noqa: RUF012 (pandas reads this list)
    _parts: Mapping[str, pd.DataFrame] = MappingProxyType({})

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self._parts and key not in self.columns:
            return self._parts[key].copy()
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        return self._parts[name].copy() if name in self._parts else super().__getattr__(name)


def by_part(whole: Any, parts: Mapping[str, Any]) -> Any:
    """A Series or a frame that also gives its parts, if it has several. What derives is plain."""
    if len(parts) < 2:
        return whole
    found = SeriesByPart(whole) if isinstance(whole, pd.Series) else TableByPart(whole)
    found._parts = dict(parts)
    return found
