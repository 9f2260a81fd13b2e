"""Nearest neighbours in a forest of k-d trees.

Targets that lie close together share one descent: whatever is among the k nearest of any of them
lies within the k-th distance from their centre plus their diameter. Squared
distances are used throughout; a *reference* is defined in `selection`.
"""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.selection import (
    BOXES,
    COORDINATES,
    NODES,
    SLOTS,
    STRIDE,
    TREE_FIELDS,
    Index,
    bracket,
    coordinate_of,
    list_within,
    measure,
    pick,
    pick_by_site,
    reference_to,
    slot_of,
)
from onlinekrig.engines.compiled.short_lists import ShortList, lane_room, pick_for_each
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    flag,
    floats_at,
    int32_at,
    keep,
    padded,
    shift,
    splat,
    start,
    store,
    variable,
)
from onlinekrig.engines.compiled.tree import (
    FIRST,
    LAST,
    LEAF,
    LEFT,
    MAX_DEPTH,
    NODE_FIELDS,
    OLDEST,
    ONE_SITE,
    box_distance,
)

_RUN = 256  # the most targets that share a descent
_PATCH = 16  # targets that share a short list of candidates
_IN_LANES = 8  # up to so many times k candidates, eight targets pick from a short list together
_MARGIN = 1 + 1e-9  # widens a bound, so that round-off loses no neighbour
_TINY = 1e-300  # a slack of zero would mean a lone target, so a run at one point gets this
NO_LIMIT = 2**31 - 1  # a slot that no row has
# Sharing a descent pays while it gathers at most so many times a lone target's candidates, in all and
# for each target: by the estimate beforehand, and by the count afterwards.
_EXPECTED_GROWTH, _EXPECTED_GROWTH_EACH = 20, 1.5
_FOUND_GROWTH, _FOUND_GROWTH_EACH = 40, 3
_BACK_OFF = 0.8  # the next shared run is this much narrower than one that did not pay
_RECOVERY = 0.001  # and each target lets it widen again by this share


class Trees(NamedTuple):
    """An `Index` as Python holds it."""

    directory: Ints
    weights: Floats
    caps: Floats
    death: Ints
    version: int  # negative if no row is gone
    digests: Ints


class Query(NamedTuple):
    """The k nearest within a radius, in one sector."""

    k: int
    radius: float  # at most 1e150, so that its square is finite
    per_site: int  # zero for no cap
    sector: int
    sectors: int  # wedges in the plane of the first two columns


class _Room(NamedTuple):
    """Working memory for a descent."""

    capacity: int  # of the five lists of candidates
    distances: Pointer
    references: Pointer
    places: Pointer  # positions in those two
    spare_distances: Pointer
    spare_references: Pointer
    leaf: Pointer  # the distances to the rows of one leaf
    stack: Pointer  # the nodes still to visit
    stack_distances: Pointer
    site_best: Pointer  # the least distances within the site being searched, rising


@inner
def _open(trees: Trees) -> Index:
    return Index(
        directory=start(trees.directory),
        trees=len(trees.directory),
        dims=len(trees.weights),
        weights=start(trees.weights),
        caps=start(trees.caps),
        death=start(trees.death),
        version=trees.version,
        digests=start(trees.digests),
    )


@inner
def _sector(index: Index, query: Query, reference: int, point: Pointer) -> int:
    """The wedge around the point in which a candidate lies."""
    dx = (coordinate_of(index, reference, variable(0)) - point[0]) * index.weights[0]
    dy = (coordinate_of(index, reference, variable(1)) - point[1]) * index.weights[1] if index.dims > 1 else 0.0
    return math.floor(math.atan2(dy, dx) / (2 * math.pi) * query.sectors) % query.sectors


@inner
def _outside_sector(index: Index, query: Query, box: Pointer, point: Pointer) -> bool:
    """Whether a node's box lies wholly outside the wedge that is being searched."""
    dims, weights = index.dims, index.weights
    x0, x1 = (box[0] - point[0]) * weights[0], (box[dims] - point[0]) * weights[0]
    y0 = y1 = 0.0
    if dims > 1:
        y0, y1 = (box[1] - point[1]) * weights[1], (box[dims + 1] - point[1]) * weights[1]
    for side in range(3):  # beyond either edge, or behind the apex
        angle = 2 * math.pi * (query.sector + side / 2) / query.sectors + (1 - side) * math.pi / 2
        nx, ny = math.cos(angle), math.sin(angle)
        if max(nx * x0, nx * x1) + max(ny * y0, ny * y1) < -1e-9 * (abs(x0) + abs(x1) + abs(y0) + abs(y1)):
            return True
    return False


@inner
def _tighten(
    index: Index, query: Query, room: _Room, count: int, slack: float, bound: float, final: bool
) -> tuple[int, float]:
    """Drop the candidates that cannot matter. Returns their new count and the new bound."""
    distances, references, places, k = room.distances, room.references, room.places, query.k
    store(distances, count, splat(np.inf))
    high = 0.0
    for j in range(count):
        high = max(high, distances[j])
    if query.per_site:
        count = pick_by_site(index, distances, references, count, k, query.per_site, places, room.spare_references)
        bound = distances[places[k - 1]] if count == k else bound
    elif slack == 0 and (final or count > 3 * k + 2 * LEAF):  # an exact pick, which is slower
        count, high = pick(index, distances, references, count, k, high, 0.0, places)
        bound = high if count == k else bound
    elif count >= k:  # a rough cut, which may keep an eighth too many
        high = bracket(distances, count, k, high, 0.0, 1 + k // 8)[1]
        bound = min(bound, (math.sqrt(high) + slack) ** 2 * _MARGIN)
        count = list_within(distances, count, -1.0, bound, places)
    else:
        return count, bound
    for j in range(count):
        room.spare_distances[j], room.spare_references[j] = (distances[places[j]], references[places[j]])
    for j in range(count):
        distances[j], references[j] = room.spare_distances[j], room.spare_references[j]
    return count, bound


@inner
def _collect(
    index: Index, query: Query, room: _Room, point: Pointer, slack: float, before: int, skip: int
) -> tuple[int, float]:
    """Gather the k nearest to a point, and all that are at most `slack` farther than the k-th.

    Slots from `before` on, and the slot `skip`, are passed over.
    Returns how many, or -1 if they do not fit, and a squared distance that covers them.
    """
    dims = index.dims
    cap = query.per_site
    best = room.site_best
    count = variable(0)
    due = query.k  # the count at which the candidates are next thinned out
    bound = (query.radius + slack / 2) ** 2 * (_MARGIN if slack else 1.0)
    for tree in range(index.trees):
        row = shift(index.directory, tree * TREE_FIELDS)
        nodes, boxes, slots = int32_at(row[NODES]), floats_at(row[BOXES]), int32_at(row[SLOTS])
        room.stack[0] = 0
        depth = 1
        site_depth = -1  # where on the stack the search entered a subtree of one site, if it is in one
        room.stack_distances[0] = box_distance(boxes, point, point, index.weights, index.caps, dims)
        while depth:
            depth -= 1
            number = room.stack[depth]
            node = shift(nodes, number * NODE_FIELDS)
            if depth < site_depth:
                site_depth = -1
            limit = bound if site_depth < 0 else min(bound, best[cap - 1])
            if room.stack_distances[depth] > limit or node[OLDEST] >= before:
                continue
            if query.sectors > 1 and _outside_sector(index, query, shift(boxes, number * 2 * dims), point):
                continue
            if cap and site_depth < 0 and node[ONE_SITE]:  # all below is one site: its cap prunes
                site_depth = depth
                for j in range(cap):
                    best[j] = np.inf
            left = variable(node[LEFT])
            if left:
                a = box_distance(shift(boxes, left * 2 * dims), point, point, index.weights, index.caps, dims)
                b = box_distance(shift(boxes, (left + 1) * 2 * dims), point, point, index.weights, index.caps, dims)
                nearer = left if a <= b else left + 1
                farther = left + 1 if a <= b else left
                room.stack[depth], room.stack_distances[depth] = farther, max(a, b)
                room.stack[depth + 1], room.stack_distances[depth + 1] = nearer, min(a, b)  # visited first
                depth += 2
                continue
            first = variable(node[FIRST])
            size = node[LAST] - first
            measure(index, shift(floats_at(row[COORDINATES]), first), row[STRIDE], size, point, room.leaf)
            for j in range(list_within(room.leaf, size, -1.0, limit, room.places)):
                place = room.places[j]
                slot = slots[first + place]
                reference = reference_to(tree, first + place)
                distance = room.leaf[place]
                if slot >= before or slot == skip or (index.version >= 0 and index.death[slot] <= index.version):
                    continue
                if query.sectors > 1 and _sector(index, query, reference, point) != query.sector:
                    continue
                if site_depth >= 0:
                    if distance > best[cap - 1]:
                        continue
                    at = cap - 1
                    while at > 0 and best[at - 1] > distance:
                        best[at] = best[at - 1]
                        at -= 1
                    best[at] = distance
                room.distances[count], room.references[count] = distance, reference
                count += 1
            if count >= due:
                count, bound = _tighten(index, query, room, count, slack, bound, flag(False))
                due = count + count // 2 + 8
                if due + 2 * LEAF > room.capacity:
                    return -1, bound
    return _tighten(index, query, room, count, slack, bound, flag(True))


@inner
def _enclose(index: Index, targets: Pointer, count: int, centre: Pointer) -> float:
    """The centre of some targets' box; returns half its diagonal."""
    squared = 0.0
    for c in range(index.dims):
        low = high = targets[c]
        for j in range(1, count):
            low, high = (min(low, targets[j * index.dims + c]), max(high, targets[j * index.dims + c]))
        centre[c] = (low + high) / 2
        squared += min((max(high - centre[c], centre[c] - low) * index.weights[c]) ** 2, index.caps[c])
    return math.sqrt(squared)


@inner
def _share_out(
    index: Index,
    query: Query,
    room: _Room,
    found: int,
    bound: float,
    targets: Pointer,
    count: int,
    wide: Pointer,
    short: ShortList,
    centre: Pointer,
    out: Pointer,
    out_stride: int,
    reach: Pointer,
) -> None:
    """Give each of a run of targets its nearest among the `found` candidates.

    `wide` takes the coordinates of all candidates, and `short` the short list of one patch.
    """
    dims = index.dims
    k = query.k
    stride = padded(found) + LANES
    distances, places = room.distances, room.places
    for c in range(dims):
        for j in range(found):
            wide[c * stride + j] = coordinate_of(index, room.references[j], c)
    guess = 0.0  # the last k-th distance of a patch, to start from
    for first in range(0, count, _PATCH):
        size = min(_PATCH, count - first)
        spread = _enclose(index, shift(targets, first * dims), size, centre)
        measure(index, wide, stride, found, centre, distances)
        guess = bracket(distances, found, k, 4 * bound * _MARGIN, guess, 1 + k // 8)[1]
        kept = list_within(distances, found, -1.0, (math.sqrt(guess) + 2 * spread) ** 2 * _MARGIN, places)
        for j in range(kept):
            short.references[j] = room.references[places[j]]
            short.slots[j] = slot_of(index, short.references[j])
        for c in range(dims):
            for j in range(kept):
                short.coordinates[c * short.stride + j] = wide[c * stride + places[j]]
        farthest = query.radius**2
        high = min((math.sqrt(guess) + spread) ** 2 * _MARGIN, farthest)
        points, listed, bounds = shift(targets, first * dims), shift(out, first * out_stride), shift(reach, first)
        pick_for_each(index, short, kept, k, high, guess, farthest, points, size, listed, out_stride, bounds)


@inner
def _shared_run(
    index: Index, points: Pointer, longest: int, left: int, radius: float, widest: float, centre: Pointer
) -> tuple[int, float]:
    """How many of the next targets should share a descent, and half the diagonal of their box.

    `left` targets remain. `radius` is the distance to the last one's k-th neighbour, and `widest` the
    spread, in such radii, that has proved too wide.
    """
    size = longest
    spread = 0.0
    while size > 1:
        spread = _enclose(index, points, min(size, left), centre)
        if spread < widest * radius:
            growth = (1 + 2 * spread / radius) ** min(index.dims, 3)
            if growth <= min(_EXPECTED_GROWTH, _EXPECTED_GROWTH_EACH * size):
                break
        size //= 2
    return size, spread


@entry
def nearest(trees: Trees, query: Query, targets: Floats, limits: Ints, out: Ints, column: int, reach: Floats) -> None:
    """Write each target's neighbours into its row of `out`, from `column` on.

    `reach` gets a squared distance for each, beyond which no change can alter them. `limits` is empty,
    or (t, 2): for each target the first slot that is too new, and one slot to pass over.
    """
    index = _open(trees)
    total, dims = targets.shape
    k = query.k
    alone = len(limits) > 0 or query.per_site > 0 or query.sectors > 1 or total == 1
    # Lone targets thin their candidates out early; a shared descent needs more than `_FOUND_GROWTH` k.
    capacity = padded(8 * k + 8 * LEAF if alone else 48 * k + 1024) + 2 * LANES
    lists = 2 if alone else 2 + 2 * dims  # of distances, and for `_share_out` of coordinates too
    floats = aligned(lists * capacity + 2 * LEAF + 2 * MAX_DEPTH + query.per_site)
    ints = np.empty(3 * capacity + max(capacity, 2 * MAX_DEPTH), np.int64)
    centre = np.empty(dims)
    leaf = shift(start(floats), lists * capacity)
    room = _Room(
        capacity=capacity - 2 * LANES,
        distances=start(floats),
        references=start(ints),
        places=shift(start(ints), capacity),
        spare_distances=shift(start(floats), capacity),
        spare_references=shift(start(ints), 2 * capacity),
        leaf=leaf,
        stack=shift(start(ints), 3 * capacity),
        stack_distances=shift(leaf, 2 * LEAF),
        site_best=shift(leaf, 2 * LEAF + 2 * MAX_DEPTH),
    )
    longest_in_lanes = 0 if alone else _IN_LANES * k + LEAF
    float_count, int_count = lane_room(longest_in_lanes, k)
    lane_floats, lane_ints = aligned(float_count), np.empty(int_count, np.int64)
    wide = shift(start(floats), 2 * capacity)
    short = ShortList(
        stride=capacity,
        coordinates=shift(wide, dims * capacity),
        references=room.spare_references,
        slots=room.stack,  # the descent has finished with it by then
        distances=room.distances,
        places=room.places,
        longest=longest_in_lanes,
        floats=start(lane_floats),
        ints=start(lane_ints),
    )
    no_limit = variable(NO_LIMIT)
    first = variable(0)
    radius = 0.0
    widest = np.inf  # clusters and many factors lower it
    while first < total:
        points = shift(start(targets), first * dims)
        written = shift(start(out), first * out.shape[1] + column)
        aligned_run = (first & -first) or _RUN  # only aligned runs of the targets' order are compact
        longest = 1 if alone else min(aligned_run, _RUN)
        size, spread = _shared_run(index, points, longest, total - first, radius, widest, start(centre))
        count = min(size, total - first)
        if count == 1:
            before, skip = (limits[first, 0], limits[first, 1]) if len(limits) else (no_limit, no_limit)
            found, bound = _collect(index, query, room, points, 0.0, before, skip)
            for j in range(found):
                written[j] = slot_of(index, room.references[j])
            reach[first] = bound
        else:
            found, bound = _collect(index, query, room, start(centre), 2 * spread + _TINY, no_limit, no_limit)
            if found < 0 or found > k * min(_FOUND_GROWTH, _FOUND_GROWTH_EACH * size):
                widest = _BACK_OFF * spread / radius
            if found < 0:
                continue
            own_reach = shift(start(reach), first)
            _share_out(
                index,
                query,
                room,
                found,
                bound,
                points,
                count,
                wide,
                short,
                start(centre),
                written,
                out.shape[1],
                own_reach,
            )
        first += count
        widest *= 1 + _RECOVERY * count
        radius = math.sqrt(reach[first - 1])
    keep((floats, ints, centre, lane_floats, lane_ints))


@entry
def near_boxes(trees: Trees, boxes: Floats, reach: Floats, marks: Array, sums: Array, hit: Array) -> None:
    """For each box (2, dims), add up the marks of the rows within its squared reach, and flag them."""
    index = _open(trees)
    dims = index.dims
    stack = np.empty(2 * MAX_DEPTH, np.int64)
    point = np.empty(2 * dims)  # a row, as a box of no size
    for b in range(len(boxes)):
        low = shift(start(boxes), b * 2 * dims)
        for tree in range(index.trees):
            row = shift(index.directory, tree * TREE_FIELDS)
            stack[0] = 0
            depth = 1
            while depth:
                depth -= 1
                node = shift(int32_at(row[NODES]), stack[depth] * NODE_FIELDS)
                box = shift(floats_at(row[BOXES]), stack[depth] * 2 * dims)
                if box_distance(box, low, shift(low, dims), index.weights, index.caps, dims) > reach[b]:
                    continue
                if node[LEFT]:
                    stack[depth], stack[depth + 1] = node[LEFT], node[LEFT] + 1
                    depth += 2
                    continue
                for place in range(node[FIRST], node[LAST]):
                    slot = int32_at(row[SLOTS])[place]
                    for c in range(dims):
                        point[c] = point[dims + c] = floats_at(row[COORDINATES])[c * row[STRIDE] + place]
                    near = (
                        box_distance(start(point), low, shift(low, dims), index.weights, index.caps, dims) <= reach[b]
                    )
                    if near and index.death[slot] > index.version:
                        sums[b] += marks[slot]
                        hit[slot] = True
    keep(point)


@entry
def bounds(places: Floats) -> Floats:
    """(2, columns) the least and the greatest of at least one place."""
    box = np.empty((2, places.shape[1]))
    for c in range(places.shape[1]):
        low = high = places[0, c]
        for j in range(len(places)):
            low, high = min(low, places[j, c]), max(high, places[j, c])
        box[0, c], box[1, c] = low, high
    return box
