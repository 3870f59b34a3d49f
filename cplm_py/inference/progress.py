"""The progress bar of a parametric bootstrap, or of any other run of refits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from cplm_py._arguments import flag

T = TypeVar("T")


def bootstrap_bar(
    items: Iterable[T], count: int, progress: bool | None, title: str = "Bootstrap"
) -> Iterable[T]:
    """The items behind a bar. If `progress` is None, it appears only after two seconds."""
    from tqdm import tqdm

    shown = progress is None or flag("progress", progress)
    return tqdm(items, title, count, disable=not shown, delay=2 * (progress is None))
