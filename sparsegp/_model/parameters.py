"""A model's parameters as named blocks, each with its bounds and any prior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

UNBOUNDED = (-math.inf, math.inf)

Value = float | Sequence[float] | Tensor


class Normal(NamedTuple):
    """A prior on each of a block's values, or on the logarithm of each one's size."""

    mean: float
    variance: float
    is_of_log: bool = False


@dataclass(frozen=True)
class Block:
    """Declares a parameter, or a vector of them. The kernel, the likelihood and each term have their own."""

    name: str
    bounds: Sequence[tuple[float, float]] = (UNBOUNDED,)
    """A pair for each value. Equal bounds hold the value fixed."""
    start: float | Sequence[float] = 0.0
    """A number declares a scalar, and a sequence a vector."""
    prior: Normal | None = None


class Parameters:
    """The values of some blocks, read by name as in ``parameters["mean"]``. They are never changed in place.

    ``values`` holds the blocks end to end along its last dimension, and ``places`` says where each one is.
    """

    def __init__(self, values: Tensor, places: Mapping[str, int | slice]) -> None:
        self.values, self.places = values, places

    @classmethod
    def of(cls, blocks: Sequence[Block], like: Tensor) -> Self:
        """The blocks at their starts, with the type and the device of ``like``."""
        values: list[float] = []
        places: dict[str, int | slice] = {}
        for block in blocks:
            if isinstance(block.start, Sequence):
                places[block.name] = slice(len(values), len(values) + len(block.start))
                values += block.start
            else:
                places[block.name] = len(values)
                values.append(block.start)
        return cls(like.new_tensor(values), places)

    def __getitem__(self, name: str) -> Tensor:
        return self.values[..., self.places[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    @property
    def size(self) -> int:
        """The number of values in all the blocks."""
        return self.values.shape[-1]

    def at(self, values: Tensor) -> Self:
        """The same blocks with these flat values."""
        return type(self)(values, self.places)

    def replace(self, changes: Mapping[str, Value]) -> Self:
        """A copy in which the named blocks have new values."""
        values = self.values.clone()
        for name, value in changes.items():
            values[self.places[name]] = values.new_tensor(value) if isinstance(value, Sequence) else value
        return self.at(values)

    def append(self, name: str, values: Sequence[float]) -> Self:
        """A copy with one more vector at the end."""
        places = {**self.places, name: slice(self.size, self.size + len(values))}
        return type(self)(torch.cat([self.values, self.values.new_tensor(values)]), places)

    def drop(self, name: str) -> Self:
        """A copy without this vector, which only vectors may follow."""
        gone = self.places[name]
        assert isinstance(gone, slice)
        places, size = dict(self.places), gone.stop - gone.start
        del places[name]
        for other, place in places.items():
            if isinstance(place, slice) and place.start >= gone.stop:
                places[other] = slice(place.start - size, place.stop - size)
        return type(self)(torch.cat([self.values[: gone.start], self.values[gone.stop :]]), places)

    def rename(self, names: Mapping[str, str]) -> Self:
        return type(self)(self.values, {names.get(name, name): place for name, place in self.places.items()})
