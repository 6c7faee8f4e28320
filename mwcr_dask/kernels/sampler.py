"""Which rows an outputation holds: a pure function of (seed, outputation, cluster).

Words are 64 bits wide here, with rubbish above bit 31, so one product gives both its halves.

Stored checkpoints depend on these draws; docs/method.md defines them.
"""

from mwcr_dask.kernels.arguments import DrawArguments
from mwcr_dask.kernels.tracing.flow import Variable, as_long_as, loop, steps, when
from mwcr_dask.kernels.tracing.lanes import (
    Index,
    Words,
    any_lane,
    at_least,
    at_most,
    lane_numbers,
    lane_of,
    spread,
    where,
)
from mwcr_dask.kernels.tracing.memory import Grid, read_each

LOW_HALF = 2**32 - 1
_MULTIPLIERS, KEY_STEPS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85)


def round_keys(seed: Index) -> list[list[Words]]:
    halves = list(zip((seed, seed >> 32), KEY_STEPS, strict=True))
    return [[spread(half + done * step) for half, step in halves] for done in range(10)]


def _round(words: list[Words], keys: list[Words]) -> list[Words]:
    first, second = ((words[2 * at] & LOW_HALF) * _MULTIPLIERS[at] for at in (0, 1))
    return [
        (second >> 32) ^ (words[1] ^ keys[0]),
        second,
        (first >> 32) ^ (words[3] ^ keys[1]),
        first,
    ]


def philox(
    keys: list[list[Words]], outputations: Words, positions: list[Words], attempt: Words
) -> list[Words]:
    """Four words for each position. The positions share the time in which a round waits."""
    states = [[outputations, outputations >> 32, position, attempt] for position in positions]
    for pair in keys:
        states = [_round(words, pair) for words in states]
    return [word for words in states for word in words]


# Up to here, comparing each draw with all earlier ones in every lane at once beats a hash table.
MOST_COMPARED = 64
SPARE_SLOTS = _WORDS_AT_ONCE = 8  # `drawn` has room for so many past its end


def hash_table_size(per_cluster: int) -> int:
    return 4 << per_cluster.bit_length()


def _fill_with_random_words(given: DrawArguments, slots: Index, drawn: Grid) -> None:
    keys, outputations = round_keys(given.seed), given.first + lane_numbers()
    position, counters = Variable(spread(0)), _WORDS_AT_ONCE // 4
    for slot in loop(slots, step=_WORDS_AT_ONCE):
        positions = [position.value + at for at in range(counters)]
        position.value += counters
        words = drawn.at(slot)
        for at, word in enumerate(philox(keys, outputations, positions, spread(0))):
            words[at] = word


def _uniform(given: DrawArguments, word: Words, bounds: Words, slot: Index) -> Words:
    """Lemire's method: word * bound >> 32, with the rejection that makes it exactly uniform."""
    bounds &= LOW_HALF
    product = Variable((word & LOW_HALF) * bounds)
    with when(any_lane((product.value & LOW_HALF) < bounds), rare=True):
        attempt, bound = Variable(0), lane_of(bounds, 0)

        def biased() -> Words:
            return (product.value & LOW_HALF) < 2**32 % bound

        with as_long_as(lambda: any_lane(biased())):
            attempt.value += 1
            keys, outputations = round_keys(given.seed), given.first + lane_numbers()
            word = philox(keys, outputations, [spread(slot)], spread(attempt.value))[0]
            product.value = where(biased(), (word & LOW_HALF) * bounds, product.value)
    return product.value >> 32


def _replace_repeats_by_hashing(rows: Grid, count: int, first_last: Index, seen: Grid) -> None:
    """The rows are random, so they serve as their own hashes."""
    size, numbers = hash_table_size(count), rows.viewed(0, rows.count)

    def place_of(row: Index) -> Index:
        place = Variable(row % size)
        with as_long_as(lambda: (seen[place.value] > -1) & ~(seen[place.value] == row)):
            place.value = (place.value + 1) % size
        return place.value

    for lane in loop(rows.count):
        for place in loop(size):
            seen[place] = -1
        for j in loop(count):
            row = numbers[j, lane]
            row = where(seen[place_of(row)] == row, first_last + j, row)
            seen[place_of(row)] = numbers[j, lane] = row


def draw_at_random(per_cluster: int, given: DrawArguments) -> None:
    """Floyd's algorithm: draw j is uniform on the first spare + j + 1 rows, or else the last."""
    drawn = given.drawn.as_lanes()
    _fill_with_random_words(given, given.n * per_cluster, drawn)
    for i in loop(given.n):
        start, stop = (spread(given.starts[i + at]) for at in (0, 1))
        first_last, slot = stop - per_cluster, i * per_cluster
        spare, rows = first_last - start, drawn.at(slot)
        for j in steps(per_cluster, most=2):
            row = Variable(_uniform(given, rows[j], spare + (j + 1), slot + j) + start)
            if per_cluster <= MOST_COMPARED:
                picked = row.value
                for earlier in steps(j):
                    row.value = where(picked == rows[earlier], first_last + j, row.value)
            rows[j] = row.value
        if per_cluster > MOST_COMPARED:
            _replace_repeats_by_hashing(rows, per_cluster, lane_of(first_last, 0), given.seen)


def _choose(size: Index, count: Index) -> Index:
    ways = Variable(where(size < count, 0, 1))
    for j in loop(at_most(size - count, count)):
        ways.value = ways.value * (size - j) // (j + 1)
    return ways.value


def _largest_row_within(rank: Index, count: Index, size: Index) -> Index:
    """The largest row below `size` with at most `rank` subsets of `count` rows before it."""
    row, above = Variable(count - 1), Variable(size)
    with as_long_as(lambda: above.value - row.value > 1):
        middle = (row.value + above.value) // 2
        beyond = _choose(middle, count) > rank
        row.value, above.value = (
            where(beyond, row.value, middle),
            where(beyond, middle, above.value),
        )
    return row.value


def enumerate_subsets(per_cluster: int, given: DrawArguments) -> None:
    """Read k as one digit per cluster, and a digit as a subset in colexicographic order."""
    lanes = given.drawn.as_lanes().count
    drawn = given.drawn.viewed(0, lanes)
    for lane in loop(lanes):
        rest = Variable(given.first + lane)
        for i in loop(given.n):
            above = Variable(given.starts[i + 1] - given.starts[i])
            subsets = _choose(above.value, per_cluster)
            rank = Variable(rest.value % subsets)
            rest.value //= subsets
            for done in loop(per_cluster):
                left = per_cluster - done
                above.value = row = _largest_row_within(rank.value, left, above.value)
                rank.value -= _choose(row, left)
                drawn[i * per_cluster + left - 1, lane] = given.starts[i] + row


def sort_within_clusters(drawn: Grid, n: Index, per_cluster: int) -> None:
    """Shell sort as a fixed network (Pratt's gaps), so that all lanes take the same steps."""
    powers = range(per_cluster.bit_length())
    gaps = sorted((2**twos * 3**threes for twos in powers for threes in powers), reverse=True)
    for i in loop(n):
        rows = drawn.at(i * per_cluster)
        for gap in gaps:
            for j in steps(per_cluster - gap, most=2):
                a, b = rows[j], rows[j + gap]
                rows[j], rows[j + gap] = at_most(a, b), at_least(a, b)


def _stored_row(row: Words, start: Index, stop: Index, ends: Grid) -> Words:
    found, length = Variable(spread(start)), Variable(stop - start)
    with as_long_as(lambda: length.value > 1):
        half = length.value // 2
        found.value += where(read_each(ends, found.value + (half - 1)) > row, 0, half)
        length.value -= half
    return found.value


def to_stored_rows(drawn: Grid, n: Index, per_cluster: int, starts: Grid, ends: Grid) -> None:
    """For events out of trials: the row that stands for each drawn one, by bisection."""
    for i in loop(n):
        for slot in loop((i + 1) * per_cluster, i * per_cluster):
            drawn[slot] = _stored_row(drawn[slot], starts[i], starts[i + 1], ends)
