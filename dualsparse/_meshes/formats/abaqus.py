"""Abaqus decks, flat or with parts and instances.

meshio knows few element types, stops at comments, and ignores instances and surfaces.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.formats import abaqus_geometry as geometry
from dualsparse._meshes.formats.abaqus_geometry import IN_PLACE, Elements, Placement
from dualsparse._meshes.formats.abaqus_keywords import Keyword, keywords
from dualsparse._meshes.formats.abaqus_sets import Scope
from dualsparse._meshes.formats.text import quoted
from dualsparse._meshes.raw_mesh import Block, Content, Indices, Numbering, check_shells
from dualsparse._parallel import Array


class _Instance(NamedTuple):
    name: bytes
    keywords: list[Keyword]
    placement: Placement = IN_PLACE


def read(path: Path) -> Content:
    points: list[Array] = []
    scopes: list[Scope] = []
    shells: list[Block] = []
    for instance in _instances(keywords(path)):
        own_points, elements = _geometry(instance, first_node=sum(map(len, points)))
        points.append(own_points)
        types = [k.required("TYPE") for k in instance.keywords if k.name == "ELEMENT"]
        for name, (_, block, _) in zip(types, elements, strict=True):
            if block and not name.upper().startswith((b"R3D", b"SFM")):  # these have no material
                shells.append(block)
        scopes.append(Scope(instance.name, elements, [] if instance.name else scopes))
        scopes[-1].define(instance.keywords)
    blocks = [listed.block for scope in scopes for listed in scope.elements if listed.block]
    check_shells(shells, blocks)
    dim = max((block.kind.dim for block in blocks), default=0)
    members = [member for scope in scopes for member in scope.members(dim)]
    return Content(np.vstack(points), blocks, members, "vtk-like")


def _instances(deck: list[Keyword]) -> list[_Instance]:
    """Each instance with its part's keywords, and last the rest of the deck, with no name."""
    parts: dict[bytes, _Instance] = {}
    instances: dict[bytes, _Instance] = {}
    current = rest = _Instance(b"", [])
    opened: list[str] = []
    for keyword in deck:
        if keyword.name.startswith("END"):
            if opened[-1:] != [keyword.name[3:]]:
                raise InputError(f"its *END {keyword.name[3:]} is out of place.")
            opened.pop()
            current = rest
        elif keyword.name in ("PART", "ASSEMBLY", "INSTANCE"):
            if current is not rest:
                raise InputError(f"its *{opened[-1]} has no *END {opened[-1]}.")
            opened.append(keyword.name)
            if keyword.name == "PART":
                current = _register(parts, _Instance(keyword.parameters.get("NAME") or b"part", []))
            elif keyword.name == "INSTANCE":
                current = _register(instances, _instance(keyword, parts))
        else:
            current.keywords.append(keyword)
    if opened:
        raise InputError(f"it is truncated: its *{opened[-1]} has no *END {opened[-1]}.")
    if not instances and len(parts) > 1:
        raise InputError("it has several parts, and no *INSTANCE that says where they go.")
    return [*(instances or parts).values(), rest]


def _instance(keyword: Keyword, parts: dict[bytes, _Instance]) -> _Instance:
    part = keyword.required("PART")
    if part.upper() not in parts:
        raise InputError(f"an *INSTANCE is of the part {quoted(part)}, which is not defined.")
    inherited = list(parts[part.upper()].keywords)
    return _Instance(keyword.required("NAME"), inherited, geometry.instance_placement(keyword))


def _register(known: dict[bytes, _Instance], new: _Instance) -> _Instance:
    if known.setdefault(new.name.upper(), new) is not new:
        raise InputError(f"two parts or two instances are named {quoted(new.name)}.")
    return new


def _geometry(instance: _Instance, first_node: int) -> tuple[Array, list[Elements]]:
    """The points in their place, and the elements with nodes by their index in the whole deck."""
    tags: list[Indices] = [np.empty(0, np.int64)]
    points, system = [np.empty((0, 3))], IN_PLACE
    for keyword in instance.keywords:
        if keyword.name == "SYSTEM":
            system = geometry.system_placement(keyword)
        elif keyword.name == "NODE":
            more_tags, local = geometry.nodes(keyword)
            tags.append(more_tags)
            points.append(instance.placement(system(local)))
    all_points = np.vstack(points)
    numbering = Numbering.of_nodes(np.concatenate(tags), all_points)
    elements = []
    for keyword in instance.keywords:
        if keyword.name == "ELEMENT":
            element_tags, block, continuum = geometry.elements(keyword)
            if block:
                nodes = numbering.find(block.nodes)
                if (nodes < 0).any():
                    missing = block.nodes[nodes < 0][0]
                    raise InputError(f"an element has node {missing}, which no *NODE defines.")
                block = Block(block.kind, first_node + nodes)
            elements.append(Elements(element_tags, block, continuum))
    return all_points, elements
