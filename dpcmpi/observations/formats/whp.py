"""WHP-exchange bottle and CTD files, as CCHDO serves them."""

import re
from collections.abc import Collection, Iterator

import pyarrow as pa

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import Request
from dpcmpi.observations.formats.delimited import Delimited, Text
from dpcmpi.observations.formats.header import Header, find_header
from dpcmpi.observations.formats.streams import Block
from dpcmpi.observations.tabular.fields import Cells, Field, Table
from dpcmpi.observations.tabular.names import key_of

_STAMP = re.compile(r'[\s"]*(BOTTLE|CTD)"?\s*([,;\t]|$)')
_END = re.compile(rb'(?m)^[ "]*END_DATA')
_CONSTANT = re.compile(r'[\s"]*([A-Z_]+)\s*=\s*([^,;\t"]*)')


def is_bottle_file(header: Header) -> bool:
    return {"expocode", "ctdprs"} <= {key_of(field.name) for field in header.fields}


def is_ctd_file(start: str) -> bool:
    return bool(_STAMP.match(start)) and "NUMBER_HEADERS" in start


def ctd_header(text: Text, request: Request) -> Header:
    """The header of a CTD file, whose position stands above the table."""
    stand_ins = {"lon": "CTDPRS", "lat": "CTDTMP"}
    return find_header(
        text(),
        request._replace(selection=request.selection.model_copy(update={"column": stand_ins})),
    )


class Whp(Delimited):
    """DEPTH is the sea bed, and nothing after END_DATA is data."""

    def __init__(self, text: Text, header: Header, request: Request, container: str) -> None:
        super().__init__(text, header, request, container)
        self.is_ctd = not is_bottle_file(header)
        self.stamped = any(_STAMP.match(line) for line in header.above)
        matches = [_CONSTANT.match(line) for line in header.above] if self.is_ctd else []
        self.constants = {match[1]: match[2].strip() for match in matches if match}

    def describe(self) -> Table:
        fields = [*self.header.fields, *map(Field, self.constants)]
        for field in fields:
            field.hidden = key_of(field.name) == "depth"
        instrument = "CTD" if self.is_ctd else "OSD"
        return Table("WHP-exchange", fields, self.samples, instrument=instrument)

    def body(self) -> Iterator[Block]:
        for block in super().body():
            if b"END_DATA" in block.data and (end := _END.search(block.data)):
                yield block._replace(data=block.data[: end.start()])
                return
            yield block
        if self.stamped:
            raise InputError(f"{self.request.name}: END_DATA is missing; the file is cut short")

    def cells(self, block: Block, columns: Collection[int]) -> Cells:
        width = self.splitter.width
        cells = self.splitter.split(block, {0, *(at for at in columns if at < width)})
        for at, value in enumerate(self.constants.values(), width):
            cells[at] = pa.repeat(value, len(cells[0]))
        return cells
