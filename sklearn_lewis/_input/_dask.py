"""Check Dask input on the workers, and give every array the chunks of ``X``."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._rows import is_dask
from ._arrays import Features, as_matrix, as_vector, as_weights, check_length
from ._categories import DummyRule
from ._checksums import Checksums, by_column, index_hashes, numbers_in, reordered_index
from ._data import Data, feature_fields
from ._labels import Tally, as_labels, encode_labels, read_classes, weighted_classes
from ._partitions import (
    NO_ROWS,
    check_two_dimensions,
    located,
    partitions,
    warn_if_unpaired,
)


@dataclass(frozen=True)
class _Partition:
    """What the first read of a partition found."""

    sums: Checksums
    detail: Any  # What the argument's reader returns beside the values.
    index_hashes: tuple[int, int] | None


def _read_matrix(dummies: DummyRule, block: Any) -> tuple[Any, Features]:
    found = as_matrix(block, min_rows=0, dummies=dummies)
    return found.X, found._replace(X=found.X[:0].copy())


def _read_raw(block: Any) -> tuple[Any, Features]:
    return numbers_in(block)[0], Features(None, np.empty(0))


def _read_target(block: Any) -> tuple[Any, Any]:
    y = as_vector(block, "y")
    return y, (y.min(initial=np.inf), y.max(initial=-np.inf))


def _read_classes(block: Any) -> tuple[Any, Any]:
    y, labels = read_classes(block)
    return y, (labels, Tally.of(len(labels), 0, y))


def _read_offset(block: Any) -> tuple[Any, Any]:
    return as_vector(block, "offset"), None


def _read_weights(block: Any) -> tuple[Any, Any]:
    return as_weights(block), None


def _read_labels(block: Any) -> tuple[Any, Any]:
    labels, codes = encode_labels(as_labels(block))
    return codes, (labels, None)


def _first_read(
    read: Callable[[Any], Any], number: int, block: Any
) -> _Partition | None:
    if block.shape[0] == 0:
        return None
    with located(f"partition {number}"):
        values, detail = read(block)
    return _Partition(Checksums.of(values), detail, index_hashes(block))


def _reread(
    read: Callable[[Any], Any], name: str, sums: Checksums, as_given: bool, block: Any
) -> Any:
    values = read(block)[0] if block.shape[0] else block
    sums.verify(values, name)
    return block if as_given else values


def _renumbered(numbering: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return numbering[codes.astype(np.intp, copy=False)]


def _widened(own: Features, whole: DummyRule, X: Any) -> Any:
    return own._replace(X=X).widened(whole).X


class _Source:
    """One Dask argument, from its first read to an array with known chunks."""

    def __init__(self, name: str, collection: Any, read: Callable[[Any], Any]) -> None:
        self.name, self.read = name, read
        self.blocks, self._row_shape = partitions(collection), collection.shape[1:]
        self.found: list[_Partition] = []
        self.all_sizes: tuple[int, ...] = ()

    def first_reads(self) -> list[Any]:
        return [
            dask.delayed(functools.partial(_first_read, self.read, number))(block)
            for number, block in enumerate(self.blocks)
        ]

    def record(self, found: list[_Partition | None]) -> None:
        """Keep the partitions that have rows."""
        pairs = zip(self.blocks, found, strict=True)
        self.blocks = [block for block, partition in pairs if partition]
        self.found = [partition for partition in found if partition]
        self.all_sizes = tuple(part.sums.n_rows if part else 0 for part in found)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(filter(None, self.all_sizes))

    def labels(self) -> np.ndarray:
        """Return the sorted labels of all partitions, of groups or of classes."""
        seen = np.concatenate([labels for labels, _ in self.details])
        return encode_labels(seen, self.name)[0]

    def tally(self, labels: np.ndarray) -> Tally:
        """Return the tally of the classes, with no second read of the partitions."""
        starts = np.cumsum((0, *self.sizes[:-1]))
        parts = (
            own.renumbered(np.searchsorted(labels, own_labels), len(labels), start)
            for (own_labels, own), start in zip(self.details, starts, strict=True)
        )
        return functools.reduce(Tally.__add__, parts)

    @property
    def details(self) -> list[Any]:
        return [part.detail for part in self.found]

    def features(self) -> Features:
        """Return the columns of ``X``, with the levels of all partitions and no row."""
        rules = (own.dummies for own in self.details)
        whole = functools.reduce(DummyRule.joined, rules)
        parts = [own.widened(whole) for own in self.details]
        return parts[0]._replace(
            precision=np.max([own.precision for own in parts], axis=0)
        )

    def array(
        self,
        labels: np.ndarray | None = None,
        whole: Features | None = None,
        as_given: bool = False,
    ) -> Any:
        """Return the checked values, or the partitions themselves, as an array."""
        arrays, kind = [], np.intp if self.name == "groups" else np.float64
        for block, first in zip(self.blocks, self.found, strict=True):
            read = functools.partial(
                _reread, self.read, self.name, first.sums, as_given
            )
            part = dask.delayed(read)(block)
            if labels is not None:  # From the partition's numbering to the common one.
                numbering = np.searchsorted(labels, first.detail[0]).astype(kind)
                part = dask.delayed(functools.partial(_renumbered, numbering))(part)
            is_raw = self.read is _read_raw  # Its checksums leave out any text.
            row_shape = self._row_shape if is_raw else np.shape(first.sums.plain)
            if as_given and first.detail.header:
                row_shape = (len(first.detail.header),)
            elif whole and whole.dummies.levels:
                part = dask.delayed(
                    functools.partial(_widened, first.detail, whole.dummies)
                )(part)
                row_shape = whole.X.shape[1:]
            shape = (first.sums.n_rows, *row_shape)
            meta = np.empty((0,) * len(shape), kind)
            arrays.append(da.from_delayed(part, shape, meta=meta))
        return da.concatenate(arrays)

    def checksums(self) -> dict[Any, Any]:
        """Return the checksums of each column of numbers in a frame."""
        by_partition = [(part.detail.names or [], part.sums) for part in self.found]
        return by_column(by_partition)


def _refuse_reordered(source: _Source, X: _Source) -> None:
    """Refuse partitions that hold the labels of those of ``X`` in another order."""
    ours, theirs = (
        [partition.index_hashes for partition in side.found] for side in (source, X)
    )
    if None in ours + theirs or source.sizes != X.sizes or ours == theirs:
        return
    if sorted(h[0] for h in ours if h) == sorted(h[0] for h in theirs if h):
        raise reordered_index(source.name)


def check_dask(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    offset: Any = None,
    *,
    has_classes: bool = False,
    dummies: DummyRule,
    is_raw: bool = False,
) -> Data:
    """Return Dask arrays that are matched to ``X`` by position."""
    if not is_raw:
        check_two_dimensions(X)
    given: dict[str, tuple[Any, Callable[[Any], Any]]] = {
        "X": (X, _read_raw if is_raw else functools.partial(_read_matrix, dummies)),
        "y": (y, _read_classes if has_classes else _read_target),
        "sample_weight": (sample_weight, _read_weights),
        "groups": (groups, _read_labels),
        "offset": (offset, _read_offset),
    }
    warn_if_unpaired({name: value for name, (value, _) in given.items()})
    sources = {
        name: _Source(name, value, read)
        for name, (value, read) in given.items()
        if is_dask(value)
    }
    reads = dask.compute(*(source.first_reads() for source in sources.values()))
    for source, found in zip(sources.values(), reads, strict=True):
        source.record(found)
    features, sizes = sources["X"], sources["X"].sizes
    if not sizes:
        raise ValueError(NO_ROWS)
    whole = features.features()

    arrays: dict[str, Any] = dict.fromkeys(given)
    labelled = ["groups", "y"] if has_classes else ["groups"]
    labels: dict[str, np.ndarray] = {}
    for name, (value, read) in given.items():
        if name in sources:
            source = sources[name]
            check_length(name, sum(source.sizes), sum(sizes))
            _refuse_reordered(source, features)
            if name in labelled:
                labels[name] = source.labels()
            arrays[name] = source.array(
                labels.get(name), whole if name == "X" else None, is_raw and name == "X"
            ).rechunk({0: sizes})
        elif name == "sample_weight" and isinstance(value, Real):
            arrays[name] = da.full(sum(sizes), as_weights([value])[0], chunks=(sizes,))
        elif value is not None:
            values, detail = read(value)
            if name in labelled:
                labels[name] = detail[0]
            check_length(name, len(values), sum(sizes))
            arrays[name] = da.from_array(values, chunks=(sizes,), name=False)
    classes, target = None, sources.get("y")
    if has_classes:
        tally = target.tally(labels["y"]) if target else None
        classes = weighted_classes(
            labels["y"], arrays["y"], arrays["sample_weight"], tally
        )
    ends = np.ravel(target.details) if target and not has_classes else None
    return Data(
        **feature_fields(whole._replace(X=arrays["X"])),
        y=arrays["y"],
        sample_weight=arrays["sample_weight"],
        codes=arrays["groups"],
        group_labels=labels.get("groups"),
        frame=features.array(as_given=True) if whole.header else None,
        partition_rows=features.all_sizes,
        checksums=features.checksums(),
        classes=classes,
        lazy_target_range=None if ends is None else (ends.min(), ends.max()),
        offset=arrays["offset"],
    )
