"""A reader for the network and trip files of the TNTP traffic assignment format."""

import re
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bvi._utils.text_files import Line, PathLike, read_lines
from bvi.examples._traffic import Traffic

# The limit on <NUMBER OF NODES>, which bounds the memory that a small file can request.
MAX_NODE_COUNT = 1_000_000

# The limit on the number of origins times the larger of the link and node counts, for the same
# reason. The problem has a variable per origin and link, and a row per origin and node.
MAX_PROBLEM_SIZE = 20_000_000

# The largest integer that the metadata may contain.
MAX_METADATA_INTEGER = 2**31

# The relative difference allowed between <TOTAL OD FLOW> and the sum of the trips, which are
# rounded in the file.
TOTAL_FLOW_TOL = 1e-3

# A link's fields are: tail, head, capacity, length, free-flow time, b, power, speed, toll and type.
# Those up to the power are required.
REQUIRED_FIELD_COUNT = 7
TOLL_FIELD_INDEX = 8

COMMENT_MARKER = "~"


class _Link(NamedTuple):
    """One link of the network, with nodes numbered from 0."""

    tail: int
    head: int
    capacity: float
    free_time: float
    b: float
    power: float
    fixed_cost: float


class _TntpFile(NamedTuple):
    """A file's `metadata` values by tag, and its other `lines`, without comments."""

    path: PathLike
    metadata: dict[str, Line]
    lines: list[Line]

    def parse_count(self, tag: str) -> int:
        """Return the value of the required metadata `tag`, which must be a positive integer."""
        if tag not in self.metadata:
            raise ValueError(f"{self.path}, line 1: the metadata tag <{tag}> is missing")
        line = self.metadata[tag]
        return _parse_positive_integer(line, line.text, MAX_METADATA_INTEGER)


def read_tntp(network: PathLike, trips: PathLike) -> Traffic:
    """Read a traffic assignment problem in the TNTP format.

    A link's fixed cost is its toll times ``<TOLL FACTOR>``, plus its length times
    ``<DISTANCE FACTOR>``. Both factors default to 0. The files number nodes from 1, and the result
    numbers them from 0.

    Parameters
    ----------
    network : str or path-like
        The network file, usually named ``*_net.tntp``.
    trips : str or path-like
        The trip table, usually named ``*_trips.tntp``.

    Returns
    -------
    Traffic
        The network and its demand.

    Raises
    ------
    ValueError
        If a file is malformed or truncated, if there are more than 1,000,000 nodes, or if the
        origins times the larger of the links and nodes exceed 20,000,000. The message names the
        file and, where it applies, the line.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from bvi.examples import read_tntp
    >>> network_lines = ["<NUMBER OF NODES> 2", "<NUMBER OF LINKS> 1", "1 2 100 1 5 0.15 4 ;"]
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     network, trips = Path(directory, "net.tntp"), Path(directory, "trips.tntp")
    ...     _ = network.write_text("\\n".join(network_lines))
    ...     _ = trips.write_text("Origin 1\\n2 : 80;")
    ...     traffic = read_tntp(network, trips)
    >>> traffic.trips.toarray().tolist()
    [[0.0, 80.0], [0.0, 0.0]]
    """
    network_file = _read_tntp_file(network)
    node_count = network_file.parse_count("NUMBER OF NODES")
    if node_count > MAX_NODE_COUNT:
        raise network_file.metadata["NUMBER OF NODES"].create_error(
            f"{node_count:,} nodes exceed the limit of {MAX_NODE_COUNT:,}"
        )
    trips_file = _read_tntp_file(trips)

    # Either file may state the factors. The network file takes precedence.
    metadata = trips_file.metadata | network_file.metadata
    toll_factor = _parse_factor(metadata, "TOLL FACTOR")
    distance_factor = _parse_factor(metadata, "DISTANCE FACTOR")
    links = [
        _parse_link(line, node_count, toll_factor, distance_factor) for line in network_file.lines
    ]
    link_count = network_file.parse_count("NUMBER OF LINKS")
    if len(links) != link_count:
        raise network_file.metadata["NUMBER OF LINKS"].create_error(
            f"the file lists {len(links)} links, but <NUMBER OF LINKS> is {link_count}; "
            "it may be truncated"
        )
    first_through = 0
    if "FIRST THRU NODE" in network_file.metadata:
        first_through = network_file.parse_count("FIRST THRU NODE") - 1

    demand = _parse_trips(trips_file, node_count)
    problem_size = np.count_nonzero(demand.sum(axis=1)) * max(link_count, node_count)
    if problem_size > MAX_PROBLEM_SIZE:
        raise ValueError(
            f"{network} with {trips} has {problem_size:,} variables or rows, which exceeds the "
            f"limit of {MAX_PROBLEM_SIZE:,}"
        )
    tails, heads, capacity, free_time, b, power, fixed_cost = np.array(links).T.copy()
    return Traffic(
        tails=tails.astype(int),
        heads=heads.astype(int),
        capacity=capacity,
        free_time=free_time,
        b=b,
        power=power,
        trips=demand,
        first_through=first_through,
        fixed_cost=fixed_cost,
    )


def _read_tntp_file(path: PathLike) -> _TntpFile:
    metadata, lines = {}, []
    for line in read_lines(path):
        if match := re.match(r"\s*<(?P<tag>[^>]*)>(?P<value>.*)", line.text):
            tag = " ".join(match["tag"].upper().split())
            metadata[tag] = line._replace(text=_strip_comment(match["value"]))
        elif text := _strip_comment(line.text):
            lines.append(line._replace(text=text))
    return _TntpFile(path, metadata, lines)


def _strip_comment(text: str) -> str:
    return text.partition(COMMENT_MARKER)[0].strip()


def _parse_factor(metadata: dict[str, Line], tag: str) -> float:
    """Return the value of the optional metadata `tag`, or 0 if it is missing."""
    return metadata[tag].parse_float(metadata[tag].text) if tag in metadata else 0.0


def _parse_positive_integer(line: Line, token: str, maximum: int) -> int:
    value = line.parse_float(token)
    if not 1 <= value <= maximum or value != int(value):
        raise line.create_error(f"expected an integer from 1 to {maximum}, got {token!r}")
    return int(value)


def _parse_node(line: Line, token: str, node_count: int) -> int:
    """Return the 0-based index of the 1-based node number `token`."""
    return _parse_positive_integer(line, token.strip(), node_count) - 1


def _parse_link(line: Line, node_count: int, toll_factor: float, distance_factor: float) -> _Link:
    tokens = line.text.replace(";", " ").split()
    if len(tokens) < REQUIRED_FIELD_COUNT:
        raise line.create_error(
            f"expected at least {REQUIRED_FIELD_COUNT} fields (tail, head, capacity, length, "
            f"free-flow time, b and power), got {len(tokens)}"
        )
    tail, head, *numbers = tokens[:REQUIRED_FIELD_COUNT]
    capacity, length, free_time, b, power = map(line.parse_float, numbers)
    if capacity <= 0:
        raise line.create_error(f"the link's capacity must be positive, got {capacity:g}")
    for name, value in (("free-flow time", free_time), ("b", b), ("power", power)):
        if value < 0:
            raise line.create_error(f"the link's {name} must be nonnegative, got {value:g}")
    toll_cost = 0.0
    if toll_factor:
        if len(tokens) <= TOLL_FIELD_INDEX:
            raise line.create_error(
                f"<TOLL FACTOR> is {toll_factor:g}, but the link has no toll in field "
                f"{TOLL_FIELD_INDEX + 1}"
            )
        toll_cost = toll_factor * line.parse_float(tokens[TOLL_FIELD_INDEX])
    fixed_cost = distance_factor * length + toll_cost
    if free_time + fixed_cost < 0:
        raise line.create_error(
            "the link's cost, including its toll and length, must be nonnegative, "
            f"got {free_time + fixed_cost:g}"
        )
    tail_index, head_index = (_parse_node(line, token, node_count) for token in (tail, head))
    return _Link(tail_index, head_index, capacity, free_time, b, power, fixed_cost)


def _parse_trips(file: _TntpFile, node_count: int) -> sp.csr_array:
    """Return the demand by origin and destination, without trips from a node to itself."""
    origin = None
    trips: dict[tuple[int, int], float] = {}
    for line in file.lines:
        if line.text.casefold().startswith("origin"):
            origin = _parse_node(line, line.text[len("origin") :], node_count)
            continue
        for entry in filter(str.strip, line.text.split(";")):
            node_token, colon, count_token = entry.partition(":")
            if origin is None:
                raise line.create_error(f"expected 'Origin n' before the entry {entry.strip()!r}")
            if not colon:
                raise line.create_error(
                    f"expected 'Origin n' or 'destination : trips;', got {entry.strip()!r}"
                )
            destination = _parse_node(line, node_token, node_count)
            count = line.parse_float(count_token.strip())
            if (origin, destination) in trips:
                raise line.create_error(f"the trips to node {destination + 1} are listed twice")
            if count < 0:
                raise line.create_error(
                    f"the trips to node {destination + 1} must be nonnegative, got {count:g}"
                )
            trips[origin, destination] = count

    total = sum(trips.values())
    if (total_line := file.metadata.get("TOTAL OD FLOW")) is not None:
        stated_total = total_line.parse_float(total_line.text)
        if not abs(stated_total - total) <= TOTAL_FLOW_TOL * total < np.inf:
            raise total_line.create_error(
                f"the trips sum to {total:g}, but <TOTAL OD FLOW> is {stated_total:g}; "
                "the file may be truncated"
            )
    demand = {
        (origin, destination): count
        for (origin, destination), count in trips.items()
        if origin != destination and count
    }
    if not demand:
        raise ValueError(f"{file.path}, line 1: the file lists no trips between different nodes")
    coordinates = np.array(list(demand)).T
    return sp.csr_array((list(demand.values()), coordinates), (node_count, node_count))
