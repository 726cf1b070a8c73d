"""The kernel: one loop that takes tiles of samples through any code. This writes it as an LLVM module.

Threads take shares of the tiles as they come. Each share has totals of its own, so that sums have a fixed order.
Those are in float64, and get what has been summed at the end of the workspace every few steps.

A thread works in a *slot*: a workspace, and a few words that say where in the code and the batch it is. So the kernel
can return at a `poll` instruction, and any thread of the next call can go on from there with the same numbers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir

from liegrad.fused import products
from liegrad.fused.elementary import FORMULAS
from liegrad.fused.lanes import BYTE, HALF, WORD, Cell, Int, Lanes, counting
from liegrad.fused.machine import INSTRUCTIONS, PLAIN, Job, Machine, Slot
from liegrad.fused.transfers import Transfers
from liegrad.lowering.operations import ARITIES

ENTRIES = {"run": 1, "pack": 6, "collect": 5}
"""The functions of a kernel, and how many words each takes."""


def module_for(machine: Machine) -> ir.Module:
    """A module with the functions `ENTRIES`. The first is ``void run(Job *)``."""
    module = ir.Module("liegrad")
    run_tile = _function(module, "run_tile", 3)
    run_tile.function.linkage = "internal"
    run_tile.function.attributes.add("noinline")
    _Interpreter(machine, *(Int(run_tile, x) for x in run_tile.function.args)).emit()
    builder = _function(module, "run", 1)
    _run_slots(machine, Int(builder, builder.function.args[0]), run_tile.function)
    for name, emit in (("pack", _pack), ("collect", _collect)):
        builder = _function(module, name, ENTRIES[name])
        emit(machine, *(Int(builder, x) for x in builder.function.args))
        builder.ret_void()
    return module


def module_of(machine: Machine, write: Callable[..., Int], details: Sequence[Any]) -> ir.Module:
    """A module with one function, which the instruction "compiled" can call."""
    module = ir.Module("liegrad")
    builder = _function(module, "instruction", 4, WORD)
    at, *memory = (Int(builder, x) for x in builder.function.args)
    builder.ret(write(products.Tile(machine, *memory), at, *details).value)
    return module


def _run_slots(machine: Machine, job: Int, run_tile: ir.Function) -> None:
    """Take up one slot after another, and in each one share after another, until there is a pause or none is left."""
    builder = job.builder
    next_slot, slot_taken, next_tile, next_share, share_taken, work, tile_done, done = (
        builder.append_basic_block() for _ in range(8)
    )
    since = _now(job)
    builder.branch(next_slot)
    builder.position_at_end(next_slot)
    number = (job + 8 * Job.SLOTS_STARTED).take_ticket()
    builder.cbranch(number.compare("<", job.word(Job.SLOTS)), slot_taken, done)

    builder.position_at_end(slot_taken)
    slot = job + (job.word(Job.ARRAY_WORDS) + number * len(Slot) + Job.ARRAYS) * 8
    below = job.word(Job.SITES) * job.word(Job.SITE_BYTES)
    workspace = job.word(Job.WORKSPACE) + number * (job.word(Job.WORKSPACE_BYTES) + below) + below
    slot.set_word(since, Slot.SINCE)
    builder.branch(next_tile)

    builder.position_at_end(next_tile)
    builder.cbranch(slot.word(Slot.TILE).compare("<", slot.word(Slot.TILES_END)), work, next_share)
    builder.position_at_end(next_share)
    share, shares = (job + 8 * Job.SHARES_STARTED).take_ticket(), job.word(Job.SHARES)
    builder.cbranch(share.compare("<", shares), share_taken, next_slot)

    builder.position_at_end(share_taken)
    with builder.if_then(slot.word(Slot.TILES_END).compare("==", 0)):
        _clear(workspace, job.word(Job.WORKSPACE_BYTES))
    tiles = (job.word(Job.BATCH) + (machine.width - 1)) // machine.width
    slot.set_word(share, Slot.SHARE)
    slot.set_word(share * tiles // shares, Slot.TILE)
    slot.set_word((share + 1) * tiles // shares, Slot.TILES_END)
    builder.branch(work)

    builder.position_at_end(work)
    builder.call(run_tile, [x.value for x in (job, slot, workspace)])
    builder.cbranch(slot.word(Slot.COUNTER).compare("==", 0), tile_done, done)
    builder.position_at_end(tile_done)
    slot.set_word(slot.word(Slot.TILE) + 1, Slot.TILE)
    builder.branch(next_tile)
    builder.position_at_end(done)
    builder.ret_void()


def _now(job: Int) -> Int:
    """The time in nanoseconds."""
    builder = job.builder
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(WORD, 2))
    time = Int(builder, builder.ptrtoint(room, WORD))
    builder.call(job.word(Job.CLOCK).pointer(ir.FunctionType(HALF, [WORD, HALF])), [time.value, HALF(1)])
    return time.word() * 10**9 + time.half(2)


def _clear(address: Int, length: Int) -> None:
    memset = address.builder.module.declare_intrinsic("llvm.memset", [BYTE.as_pointer(), WORD])
    address.builder.call(memset, [address.pointer(BYTE), BYTE(0), length.value, ir.IntType(1)(0)])


def _pack(machine: Machine, target: Int, places: Int, count: Int, shared: Int, size: Int, constants: Int) -> None:
    """Lay out `count` numbers by their places: the first `size` are the shared numbers, and the rest constants."""
    builder, real = target.builder, products.real_type(machine)
    beyond = constants - size * machine.size
    with counting(Int(builder, 0), count) as i:
        place = places.half(i)
        first = Int(builder, builder.select(place.compare("<", size), shared.value, beyond.value))
        Lanes.load(first + place * machine.size, real, 1).store(target + i * machine.size)


def _collect(machine: Machine, target: Int, places: Int, count: Int, totals: Int, shares: Int) -> None:
    """Sum the shares' totals in order, and add each sum to its place."""
    builder, real, double = target.builder, products.real_type(machine), ir.DoubleType()
    start, length = Int(builder, 0), count * 8
    with (
        builder.if_then(shares.compare(">", 1)),
        counting(totals + length, totals + shares * length, length) as share,
        counting(start, length, 8 * machine.vector) as i,
    ):
        (Lanes.load(totals + i, double, machine.vector) + Lanes.load(share + i, double, machine.vector)).store(
            totals + i
        )
    with counting(start, count) as i:
        place, term = target + places.half(i) * machine.size, Lanes.load(totals + i * 8, double, 1)
        (Lanes.load(place, real, 1) + Lanes(builder, builder.fptrunc(term.value, ir.VectorType(real, 1)))).store(place)


def _function(module: ir.Module, name: str, arguments: int, result: Any = None) -> ir.IRBuilder:
    function = ir.Function(module, ir.FunctionType(result or ir.VoidType(), [WORD] * arguments), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    body = builder.append_basic_block()
    builder.branch(body)  # the first block is for variables
    builder.position_at_end(body)
    return builder


class _Interpreter(Transfers):
    """Each instruction reads its operands at `at`, and returns where the next one starts."""

    def __init__(self, machine: Machine, job: Int, slot: Int, workspace: Int) -> None:
        latest = workspace + job.word(Job.WORKSPACE_BYTES) - job.word(Job.TOTALS_COUNT) * machine.size
        super().__init__(machine, workspace, job.word(Job.PACKED), latest)
        self.job, self.slot, self.code = job, slot, job.word(Job.CODE)
        self.share = job.word(Job.TOTALS) + slot.word(Slot.SHARE) * job.word(Job.TOTALS_COUNT) * 8
        self.first = slot.word(Slot.TILE) * machine.width
        self.samples = (job.word(Job.BATCH) - self.first).at_most(machine.width)
        self.kept = {x: Cell(slot.word(x)) for x in (Slot.CALLER, Slot.LINE, Slot.SITE, Slot.TURNS, Slot.POLLS)}
        self.caller, self.line, self.site, self.turns, self.polls = self.kept.values()
        self.counter = Cell(slot.word(Slot.COUNTER))
        with self.builder.if_then(self.counter.get().compare("==", 0)):  # a new tile
            self.counter.set(self.code)
            self.line.set(job.word(Job.SCHEDULE))
            self.turns.set(self.start)

    def emit(self) -> None:
        builder, counter = self.builder, self.counter
        fetch, end = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(fetch)
        builder.position_at_end(fetch)
        at = counter.get()
        switch = builder.switch(at.half().value, end)
        for number, name in enumerate(INSTRUCTIONS):
            if name != "end":
                block = builder.append_basic_block()
                switch.add_case(WORD(number), block)
                builder.position_at_end(block)
                counter.set(self._instruction(name)(at + 4))
                builder.branch(fetch)
        builder.position_at_end(end)
        self._leave(self.start)

    def _leave(self, counter: Int) -> None:
        self.slot.set_word(counter, Slot.COUNTER)
        for word, cell in self.kept.items():
            self.slot.set_word(cell.get(), word)
        self.builder.ret_void()

    def _instruction(self, name: str) -> Callable[[Int], Int]:
        if name in PLAIN:
            return partial(self._elementwise, name)
        if name in ("sum", "dot"):
            return lambda at: products.contract(self, at, 1 if name == "sum" else 2)
        return getattr(self, f"_{name}")

    def _compiled(self, at: Int) -> Int:
        """The address of a function from `module_of`, in two words; that function's own operands."""
        address = Int(self.builder, self.builder.load(at.pointer(WORD), align=4))
        arguments = [x.value for x in (at + 8, self.workspace, self.packed, self.totals)]
        return Int(self.builder, self.builder.call(address.pointer(ir.FunctionType(WORD, [WORD] * 4)), arguments))

    def _elementwise(self, name: str, at: Int) -> Int:
        """n; for each of n results its row and those of its arguments."""
        stride = 4 * (1 + ARITIES[name])
        end = at + 4 + at.half() * stride
        with counting(at + 4, end, stride) as rows:
            arguments = [self.row(self.address(rows, 1 + i)) for i in range(ARITIES[name])]
            FORMULAS[name](*arguments).store(self.address(rows))
        return end

    def _jump_if(self, condition: ir.Value, at: Int, operands: int) -> Int:
        target = self.code + at.half(operands - 1) * 4
        return Int(self.builder, self.builder.select(condition, target.value, (at + 4 * operands).value))

    def _jump(self, at: Int) -> Int:
        """target."""
        return self.code + at.half() * 4

    def _call(self, at: Int) -> Int:
        """target. Calls do not nest."""
        self.caller.set(at + 4)
        return self._jump(at)

    def _return(self, at: Int) -> Int:
        return self.caller.get()

    def _next(self, at: Int) -> Int:
        """target. Go on to the schedule's next line and jump, unless this was its last."""
        following = self.line.get() + self.job.word(Job.SCHEDULE_BYTES)
        more = following.compare("!=", self.job.word(Job.SCHEDULE_END))
        with self.builder.if_then(more):
            self.line.set(following)
        return self._jump_if(more, at, 1)

    def _unless(self, at: Int) -> Int:
        """column, target. Jump if the schedule is negative there."""
        return self._jump_if(self._scheduled(at.half()).compare("<", 0), at, 2)

    def _while(self, at: Int) -> Int:
        """row, target. Jump if the row is not zero for some sample."""
        row = self.row(self.address(at))
        return self._jump_if(row.anywhere(row.compare("!=", 0)), at, 2)

    def _nowhere(self, at: Int) -> Int:
        """row, target. Jump if the row is zero for every sample."""
        row = self.row(self.address(at))
        return self._jump_if(self.builder.not_(row.anywhere(row.compare("!=", 0))), at, 2)

    def _alarm(self, at: Int) -> Int:
        """row. Raise the job's alarm if the row is not zero for some sample."""
        row = self.row(self.address(at))
        with self.builder.if_then(row.anywhere(row.compare("!=", 0))):
            (self.job + 8 * Job.ALARM).take_ticket()
        return at + 4

    def _poll(self, at: Int) -> Int:
        """Pause if this thread has run for long enough, or another has paused. Most polls only count."""
        builder, job, left = self.builder, self.job, self.polls.get()
        self.polls.set(left - 1)
        with builder.if_then(left.compare("<=", 0), likely=False):
            self.polls.set(job.word(Job.POLLS_SKIPPED))
            elapsed = _now(job) - self.slot.word(Slot.SINCE)  # it is negative if the clock has been set back
            late = builder.icmp_unsigned(">=", elapsed.value, job.word(Job.PAUSE_AFTER).value)
            paused = builder.load_atomic((job + 8 * Job.PAUSED).pointer(WORD), "monotonic", 8)
            with builder.if_then(builder.or_(late, Int(builder, paused).compare("!=", 0))):
                (job + 8 * Job.PAUSED).take_ticket()
                self._leave(at)
        return at

    def _refuse(self, at: Int) -> Int:
        """row, reason. Leave the number of the reason in the job if the row is not zero for some sample."""
        row = self.row(self.address(at))
        with self.builder.if_then(row.anywhere(row.compare("!=", 0))):
            (self.job + 8 * Job.REFUSAL).set_word(at.half(1))
        return at + 8

    def _seldom(self, at: Int) -> Int:
        """target. Jump, except at every 32nd time."""
        turn = self.turns.get() + 1
        self.turns.set(turn)
        return self._jump_if((turn // 32 * 32).compare("!=", turn), at, 1)

    def _onward(self, at: Int) -> Int:
        """target. Go on to the next site and jump, or after the last go back to the first."""
        following = self.site.get() + 1
        more = following.compare("<", self.job.word(Job.SITES))
        self.site.set(Int(self.builder, self.builder.select(more, following.value, WORD(0))))
        return self._jump_if(more, at, 1)

    def _fetch(self, at: Int) -> Int:
        """The column of a neighbour; n; n pairs of a row and the neighbour's row to copy to it."""
        neighbours = self.job.word(Job.NEIGHBOURS) + self.site.get() * self.job.word(Job.NEIGHBOURS_BYTES)
        theirs = self._rows_of(neighbours.half(at.half()))
        return self._pairs(at + 4, lambda row, offset: self.row(theirs + offset).store(row))

    def _put(self, at: Int) -> Int:
        """n; n pairs of a row and the site's row to copy it to."""
        own = self._rows_of(self.site.get())
        return self._pairs(at, lambda row, offset: self.row(row).store(own + offset))

    def _gather(self, at: Int) -> Int:
        """As `_put`, but it adds."""
        own = self._rows_of(self.site.get())
        return self._pairs(at, lambda row, offset: (self.row(own + offset) + self.row(row)).store(own + offset))

    def _pairs(self, at: Int, action: Callable[[Int, Int], None]) -> Int:
        end = at + 4 + at.half() * 8
        with counting(at + 4, end, 8) as pair:
            action(self.address(pair), pair.half(1))
        return end

    def _fill(self, at: Int) -> Int:
        """n; n pairs of a row and the packed number to give all its samples."""
        return self._pairs(at, lambda row, offset: self.broadcast(self.packed + offset, self.machine.width).store(row))

    def _flush(self, at: Int) -> Int:
        """n; n pairs of a row and the total to move the sum of its samples to."""

        def add(row: Int, offset: Int) -> None:
            (self.broadcast(self.totals + offset, 1) + self.row(row).total()).store(self.totals + offset)
            self.row(row).like(0).store(row)

        return self._pairs(at, add)

    def _spill(self, at: Int) -> Int:
        """Move the latest steps' totals to those of the share."""
        count, double = self.machine.vector, ir.DoubleType()
        with counting(self.start, self.job.word(Job.TOTALS_COUNT), count) as i:
            latest, total = self.totals + i * self.machine.size, self.share + i * 8
            terms = self.register(latest)
            widened = Lanes(self.builder, self.builder.fpext(terms.value, ir.VectorType(double, count)))
            (Lanes.load(total, double, count) + widened).store(total)
            terms.like(0).store(latest)
        return at
