"""Where to draw a grid's buses. Grid files give no coordinates."""

import networkx as nx
import numpy as np

from flexcosim.protocols.wire import Floats, Ints

_MOST_SPRUNG = 400  # the spring layout's time grows with the square of the buses


def place(buses: int, ends: Ints, substations: list[int]) -> Floats:
    """By bus, x and y. A radial grid is a tree from left to right, and a meshed one is sprung."""
    graph = nx.Graph(ends.tolist())
    graph.add_nodes_from(range(buses))
    if nx.is_forest(graph) or buses > _MOST_SPRUNG or not nx.is_connected(graph):
        return _trees(graph, [*substations, *range(buses)])
    layout = nx.kamada_kawai_layout(graph)
    return np.array([layout[bus] for bus in range(buses)]).round(3)


def _trees(graph: nx.Graph, roots: list[int]) -> Floats:
    """The longest branch goes straight on, and each other starts a new row."""
    points, rows = np.full((len(graph), 2), np.nan), 0
    for root in roots:
        if not np.isnan(points[root, 0]):
            continue
        tree = nx.bfs_tree(graph, root)
        reach: dict[int, int] = {}
        for bus in reversed(list(tree)):
            reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
        waiting = [(root, 0)]
        while waiting:
            bus, depth = waiting.pop()
            points[bus] = depth, -rows
            rows += not tree[bus]
            waiting += [(child, depth + 1) for child in sorted(tree[bus], key=reach.__getitem__)]
    return points
