"""The interpreter's instructions that move numbers between a tile's rows and the arrays and tapes of a run."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from liegrad.fused import products
from liegrad.fused.lanes import HALF, WORD, Cell, Int, counting
from liegrad.fused.machine import Job

_CACHE_LINE = 64


class Transfers(products.Tile):
    """Attributes:
    first, samples: the tile's first sample, and how many it has.
    line, site: the current line of the schedule, and the current site.
    """

    job: Int
    first: Int
    samples: Int
    line: Cell
    site: Cell

    def _scheduled(self, column: Int) -> Int:
        return (self.line.get() + column * 8).word()

    def _rows_of(self, site: Int) -> Int:
        """What the offsets of a site's rows count from."""
        return self.workspace - site * self.job.word(Job.SITE_BYTES)

    def _array(self, at: Int, lanes: int = 1) -> tuple[Int, Int, Int, Int, Int]:
        """array, column, first entry, first row, rows. Gives the addresses and strides that those stand for.

        The array holds so many `lanes` of one site together.
        """
        array, site = self.job + (at.half(0) * 5 + Job.ARRAYS) * 8, self.site.get()
        sample, entry, rows = array.word(2) * self.job.word(Job.SITES), array.word(3), self._rows_of(site) + at.half(3)
        address = array.word(0) + self._scheduled(at.half(1)) * array.word(1) + self.first * sample + at.half(2) * entry
        return address + site * array.word(2) * lanes, sample, entry, rows, rows + at.half(4) * self.machine.row

    def _to_next_line(self, at: Int) -> Int:
        """The bytes from an array's numbers for this line to those that the next line is likely to take."""
        step = (self.job + (at.half(0) * 5 + Job.ARRAYS) * 8).word(1)
        backward = self.job.word(Job.SCHEDULE_BYTES).compare("<", 0)
        return Int(self.builder, self.builder.select(backward, (step * -1).value, step.value))

    def _each_number(self, at: Int, move: Callable[[Int, Int], None], inward: bool | None = None) -> None:
        """`move(outside, inside)` for the addresses of each number in the array and in the rows.

        If that only copies, `inward` says which way. Then neighbouring numbers go 16 bytes at a time.
        """
        address, sample, entry, rows, end = self._array(at)
        machine, first = self.machine, Cell(address)

        def each_row(lanes: Callable[[Int, Int], None]) -> None:
            with counting(rows, end, machine.row) as row:
                lanes(first.get(), row)
                first.set(first.get() + entry)

        def some_lanes(outside: Int, row: Int) -> None:
            with counting(self.start, self.samples) as lane:
                move(outside + lane * sample, row + lane * machine.size)

        def all_lanes(outside: Int, row: Int) -> None:
            for lane in range(machine.width):
                move(outside, row + lane * machine.size)
                outside += sample

        if machine.width == 1:
            return each_row(all_lanes)
        with self.builder.if_else(self.samples.compare("<", machine.width)) as (short, full):
            with short:
                each_row(some_lanes)
            with full:
                ahead = address + self._to_next_line(at)  # too far for the processor to guess
                with counting(ahead, ahead + (end - rows) + _CACHE_LINE, _CACHE_LINE) as line:
                    line.prefetch()
                if inward is None:
                    return each_row(all_lanes)
                block = 16 // machine.size * machine.row
                wide = self.builder.and_(entry.compare("==", machine.size), (end - rows).compare(">=", block))
                with self.builder.if_else(wide) as (together, singly):
                    with together, counting(rows, end, block) as row:
                        row = row.at_most(end - block)  # the last block overlaps the one before
                        products.exchange(self, address + (row - rows) // machine.width, sample, row, inward)
                    with singly:
                        each_row(all_lanes)

    def _load(self, at: Int) -> Int:
        """As `_array`, then 1 if the lanes beyond the batch are to be zero, or 0 if they repeat the first sample."""
        address, sample, entry, rows, end = self._array(at)
        shared, short = sample.compare("==", 0), self.samples.compare("<", self.machine.width)
        blank = self.builder.and_(short, at.half(5).compare("!=", 0))
        with self.builder.if_then(self.builder.or_(shared, short)):
            outside = Cell(address)
            with counting(rows, end, self.machine.row) as row:
                self.broadcast(outside.get(), self.machine.width).replace(blank, 0).store(row)
                outside.set(outside.get() + entry)
        with self.builder.if_then(self.builder.or_(self.builder.not_(shared), blank)):
            self._each_number(at, lambda outside, inside: self.broadcast(outside, 1).store(inside), inward=True)
        return at + 24

    def _store(self, at: Int) -> Int:
        """As `_array`, then 1 to add to the array or 0 to overwrite it."""
        with self.builder.if_else(at.half(5).compare("!=", 0)) as (adding, overwriting):
            with adding:
                self._each_number(at, lambda x, y: (self.broadcast(x, 1) + self.broadcast(y, 1)).store(x))
            with overwriting:
                self._each_number(at, lambda outside, inside: self.broadcast(inside, 1).store(outside), inward=False)
        return at + 24

    def _each_lane(self, at: Int, lanes: Int, move: Callable[[Int, Int], None], extra: Any) -> None:
        """array, the row of indices, first entry, first row, rows. `move(outside, inside)` for each number.

        A lane whose index is not one of the array's is left out, and so is one beyond the batch unless `extra`. Then it
        takes the first sample's numbers.
        """
        builder, machine, site = self.builder, self.machine, self.site.get()
        array, own = self.job + (at.half(0) * 5 + Job.ARRAYS) * 8, self._rows_of(site)
        sample, entry, rows = array.word(2) * self.job.word(Job.SITES), array.word(3), own + at.half(3)
        first, length = array.word(0) + site * array.word(2), at.half(4) * machine.row
        indices, count, stride, order = own + at.half(1), array.word(4), array.word(1), self.job.word(Job.ORDER)
        ahead = self._to_next_line(at)
        with counting(self.start, lanes) as lane:
            given = self.broadcast(indices + lane * machine.size, 1)
            given = given.replace(builder.not_(given.compare(">=", 0)), -1).clamp(-1, 2.0**40)
            index = Int(builder, builder.fptosi(builder.extract_element(given.value, HALF(0)), WORD))
            real = lane.compare("<", self.samples)
            inside = builder.icmp_unsigned("<", index.value, count.value)
            with builder.if_then(builder.and_(inside, builder.or_(real, extra))):
                number = Cell(self.first + Int(builder, builder.select(real, lane.value, WORD(0))))
                with builder.if_then(order.compare("!=", 0)):
                    number.set((order + number.get() * 8).word())
                outside = Cell(first + index * stride + number.get() * sample)
                (outside.get() + ahead).prefetch()
                start = rows + lane * machine.size
                with counting(start, start + length, machine.row) as row:
                    move(outside.get(), row)
                    outside.set(outside.get() + entry)

    def _pick(self, at: Int) -> Int:
        """As `_load`, with an index for each sample. One that has no such index gets zero."""
        rows = self._rows_of(self.site.get()) + at.half(3)
        with counting(rows, rows + at.half(4) * self.machine.row, self.machine.row) as row:
            self.row(row).like(0).store(row)
        lanes, extra = Int(self.builder, self.machine.width), at.half(5).compare("==", 0)
        self._each_lane(at, lanes, lambda outside, inside: self.broadcast(outside, 1).store(inside), extra)
        return at + 24

    def _place(self, at: Int) -> Int:
        """As `_store`, with an index for each sample. One that has no such index writes nothing."""
        adding = at.half(5).compare("!=", 0)

        def move(outside: Int, inside: Int) -> None:
            number = self.broadcast(inside, 1)
            with self.builder.if_else(adding) as (add, overwrite):
                with add:
                    (self.broadcast(outside, 1) + number).store(outside)
                with overwrite:
                    number.store(outside)

        self._each_lane(at, self.samples, move, ir.IntType(1)(0))
        return at + 24

    def _each_taped_row(self, at: Int, move: Callable[[Int, Int], None]) -> Int:
        address, _, _, rows, end = self._array(at, self.machine.width)
        ahead = address + self._to_next_line(at)
        with counting(self.start, end - rows, self.machine.row) as offset:
            for line in range(0, self.machine.row if self.machine.width > 1 else 0, _CACHE_LINE):
                (ahead + offset + line).prefetch()
            move(address + offset, rows + offset)
        return at + 20

    def _save(self, at: Int) -> Int:
        """As `_array`, for a tape, which holds whole rows."""
        return self._each_taped_row(at, lambda outside, inside: self.row(inside).store(outside))

    def _restore(self, at: Int) -> Int:
        """The inverse of `_save`."""
        return self._each_taped_row(at, lambda outside, inside: self.row(outside).store(inside))
