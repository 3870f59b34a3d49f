"""What every result shares: slots in R's spelling, printing and saving."""

from __future__ import annotations

import dataclasses
import inspect
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from cplm_py._arguments import public
from cplm_py._errors import CplmError, suggestion
from cplm_py.fitting.call import Call
from cplm_py.report.summary import Summary
from cplm_py.results.saving import save


class SlotError(CplmError, KeyError):
    """A result has no slot of that name."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """The base of all results. They are immutable.

    A slot is a public field or property, and is also read as ``fit["df.residual"]``. Subclasses
    are declared with this class's decorator, and their public methods become entry points.
    """

    #: The slots that `names` lists first. The public fields follow, then the rest by name.
    _FIRST_SLOTS: ClassVar[tuple[str, ...]] = ()
    #: R's slots whose names are taken by a method here, each with the arguments that give it.
    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {}

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, public(member))

    @property
    @abstractmethod
    def call(self) -> str:
        """The call, as R would print it."""

    def _slots(self) -> list[str]:
        cls = type(self)
        fields = [field.name for field in dataclasses.fields(cls)]
        properties = [
            name for name, _ in inspect.getmembers(cls, lambda x: isinstance(x, property))
        ]
        return [
            name
            for name in dict.fromkeys([*cls._FIRST_SLOTS, *fields, *properties, *cls._METHOD_SLOTS])
            if not name.startswith("_")
        ]

    def _other_slot(self, name: str) -> Any:
        """A slot that the class does not declare; None if there is none."""
        return None

    def __getitem__(self, name: str) -> Any:
        slot = str(name).replace(".", "_")
        if slot not in self._slots():
            dotted = [x.replace("_", ".") for x in self._slots()]
            raise SlotError(
                f"{type(self).__name__} has no slot {name!r}.{suggestion(name, dotted)}"
            )
        found = getattr(self, slot)
        return found(*self._METHOD_SLOTS[slot]) if slot in self._METHOD_SLOTS else found

    def __contains__(self, name: object) -> bool:
        return str(name).replace(".", "_") in self._slots()

    __iter__ = None  # indexing by name does not make it a sequence

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if isinstance(member := getattr(type(self), name, None), property):
                return member.fget(self)  # the property itself raised: let its own error through
            if not name.startswith("_") and (found := self._other_slot(name)) is not None:
                return found
            known = [] if name.startswith("_") else [x for x in dir(self) if not x.startswith("_")]
            raise AttributeError(f"{type(self).__name__} has no {name!r}.{suggestion(name, known)}")

    @abstractmethod
    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @public
    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the result to a file that `cplm_py.load` reads.

        Parameters
        ----------
        path : str or path
        include_data : bool
            Also keep the training rows, which residuals, refits and plots need.
        """
        save(self, path, include_data)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Result):
    """A result that is not a fitted model."""

    _call: Call

    @property
    def call(self) -> str:
        """The call, as R would print it."""
        return str(self._call)
