"""What a program asks of the lists, and how they lie in memory.

Particles are sorted in space. A particle's place in that order is its *slot*. A *group* has
neighbouring slots, one for each lane of a sum, and a *leaf* of the tree has a few groups.
"""

from dataclasses import dataclass

from ..compiler import kernel
from ..memory import free, integers_at, zeroed
from ..records import record_at

GROUP, LEAF = 8, 32  # Slots.
GROUPS = LEAF // GROUP
LEAVES = 4  # In one part of a loop that threads share.
SPARE_BINS = 4 * GROUP  # After a member's bins: one for each lane's pairs in none, and a gap.
MOST_NEIGHBOURS = 4096  # Of one particle, within the cutoff. With more, a sum is NaN.
FARTHEST = 1e9  # In cutoffs. A coordinate beyond this has lost too many digits, and a sum is NaN.

# A leaf's words: the buffer of its lists, and for each group the length of its longest list. A
# group's entries are slots, as [neighbour, lane].
ENTRIES, LENGTHS, LEAF_WORDS = 0, 1, 1 + GROUPS
# The words of a table of exclusions: a key that tells its lists from others, and then where in the
# table each particle's partners start.
KEY, STARTS = 0, 1


@dataclass
class Request:
    """One sum, for one lane of a block. programs/near.py fills in all but the last three.

    Attributes:
        positions: The lane's first coordinate.
        columns: Its first of the other numbers of each particle, as [particle, column].
        out: Its first result.
        lane: Its number.
        width: The distance between its numbers in each of those.
        count: The number of particles.
        column_count: The numbers of each in `columns`.
        row: The length of a particle's row: its position, its columns, and any padding.
        size: The results of each particle, or if it `counts`, the number of bins.
        counts: Whether it counts pairs in bins.
        exclusions: Their table.
        task: Sums over the lists of some leaves, as `task(request, part, member)`.
        inputs: The cutoff, the side along each axis or 0, and all else that the task reads.
        leaves: Their words.
        rows: One for each slot, and then one whose position is NaN, which pads the lists.
        sums: Where the task writes: `size` numbers for each slot, or the bins of each member.
    """

    positions: int
    columns: int
    out: int
    lane: int
    width: int
    count: int
    column_count: int
    row: int
    size: int
    counts: int
    exclusions: int
    task: int
    inputs: int
    leaves: int
    rows: int
    sums: int


@dataclass
class Lists:
    """The lists of one set of particles, which one thread keeps from step to step.

    The record is at the start of a buffer, which also holds its arrays of fixed size.

    Attributes:
        later: The thread's next lists, or 0.
        key: That of the exclusions.
        lane: That of the request.
        count: The number of particles.
        leaf_count: That of the leaves.
        depth: The levels of the tree.
        cutoff: That for which the lists were made.
        skin: The margin beyond it that the next lists get, as a share of it.
        reach: The distance within which the present lists have all pairs, or 0 if there are none.
        uses: The sums that they have served.
        drift: How far particles may have moved since they were sorted.
        sides: Those of the box when the lists were made, and then their inverses.
        order: The particle in each slot.
        slots: The slot of each particle.
        points: The positions when the lists were made, as [axis, slot].
        nodes: The tree.
        leaves: Their words.
        moves: For each part, the greatest squared move of its particles since then.
        crowded: Whether a search has found too many neighbours.
        rows: A buffer for the request's rows.
        sums: A buffer for the request's sums.
        work: A buffer for each member's search.
    """

    later: int
    key: int
    lane: int
    count: int
    leaf_count: int
    depth: int
    cutoff: float
    skin: float
    reach: float
    uses: int
    drift: float
    sides: int
    order: int
    slots: int
    points: int
    nodes: int
    leaves: int
    moves: int
    crowded: int
    rows: int
    sums: int
    work: int


request_at, lists_at = record_at(Request), record_at(Lists)


@kernel
def lined_up(address: int) -> int:
    return (address + 63) & -64


@kernel
def discard(buffer: int) -> None:
    if buffer:
        free(integers_at(buffer)[-2])


@kernel
def grown(buffer: int, size: int) -> int:
    """This buffer if it has so many bytes, and else a new one of zeros, or 0 for want of memory.

    The two words before a buffer are the start of its allocation, and its size.
    """
    if buffer and integers_at(buffer)[-1] >= size:
        return buffer
    discard(buffer)
    memory = zeroed(size + 80)
    if not memory:
        return 0
    buffer = lined_up(memory + 16)
    integers_at(buffer)[-2], integers_at(buffer)[-1] = memory, size
    return buffer
