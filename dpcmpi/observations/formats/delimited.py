"""Tables in delimited text: CSV and its kin, and the common ground of ODV and WHP-exchange."""

import functools
from collections.abc import Callable, Collection, Iterator

import pandas as pd
import pyarrow as pa

from dpcmpi.observations.batch import Batch, Pieces, Request
from dpcmpi.observations.formats.header import Header
from dpcmpi.observations.formats.splitting import Splitter
from dpcmpi.observations.formats.streams import Block
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.layout import Layout

Text = Callable[[], Iterator[Block]]
"""Reads a text from its start, as often as it is called."""


class Delimited:
    """A plain table. Formats with rules of their own override `describe`, `body` and `cells`."""

    def __init__(self, text: Text, header: Header, request: Request, container: str) -> None:
        self.text, self.header, self.request, self.container = text, header, request, container
        self.splitter = Splitter(request.name, header.separator, len(header.fields))

    def describe(self) -> Table:
        declared = self.header.has_units or any("(" in f.name for f in self.header.fields)
        units = {field.unit or field.name.partition("(")[2][:-1] for field in self.header.fields}
        erddap = declared and {"degrees_east", "degrees_north", "UTC"} <= units
        return Table("ERDDAP table" if erddap else self.container, self.header.fields, self.samples)

    def body(self) -> Iterator[Block]:
        """The blocks below the header."""
        first = self.header.first_line
        for block in self.text():
            if block.line >= first:
                yield block
            elif len(lines := block.data.split(b"\n", first - block.line)) > first - block.line:
                yield Block(first, lines[-1])

    def cells(self, block: Block, columns: Collection[int]) -> Cells:
        return self.splitter.split(block, columns)

    def samples(self, columns: Collection[int]) -> Iterator[Cells]:
        return (self.cells(block, columns) for block in self.body())

    def pieces(self) -> Pieces:
        layout, block = Layout(self.describe(), self.request), None
        for block in self.body():
            yield functools.partial(self.parse, layout, block)
        if block is None:
            yield functools.partial(self.parse, layout, Block(self.header.first_line, b""))

    def parse(self, layout: Layout, block: Block) -> Batch:
        own = range(self.splitter.width) if self.request.points else ()
        cells = self.cells(block, {*layout.columns, *own})
        batch = layout.convert(cells)
        if not (self.request.selection.encoding or block.data.isascii() or _is_utf8(block.data)):
            guess = "not UTF-8, so read as Windows-1252; if names look wrong, give --encoding"
            batch.notes = [*batch.notes, guess]
        if self.request.points:
            batch.original = self._as_typed(cells)
        return batch

    def _as_typed(self, cells: Cells) -> pd.DataFrame:
        """The cells as text, under distinct names."""
        columns: dict[str, pa.Array] = {}
        for at, field in enumerate(self.header.fields[: self.splitter.width]):
            name = field.name
            if name.strip() or cells[at].null_count < len(cells[at]):
                while name in columns:
                    name += "_"
                columns[name] = cells[at]
        return pa.table(columns).to_pandas()


def _is_utf8(data: bytes) -> bool:
    return len(data.decode(errors="ignore").encode()) == len(data)
