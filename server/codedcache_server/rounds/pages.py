"""A round's plan in the store, in pages of codewords.

Row 0 has the file for each of the shape's names, and the other rows have the shape. Format 1 had
no row 0, and each page was the list that the API gives.
"""

import json
from base64 import b64decode, b64encode
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from codedcache.model.plan import Plan, shape_of
from codedcache.model.shape import Shape
from codedcache.protocol.columns import pack_columns, unpack_columns
from codedcache.protocol.reports import CODEWORDS_PER_PAGE, TermReport
from codedcache.support.ranges import steps
from codedcache_server.support.store import Store

_packed: WeakKeyDictionary[Shape, list[str]] = WeakKeyDictionary()


def plan_rows(plan: Plan) -> list[str]:
    shape, files = shape_of(plan)
    if shape not in _packed:
        pages = steps(0, len(shape.words), CODEWORDS_PER_PAGE)
        _packed[shape] = [_pack(shape, *page) for page in pages]
    return [json.dumps(files.tolist()), *_packed[shape]]


def _pack(shape: Shape, first: int, stop: int) -> str:
    table, (terms, users) = shape.words.table(first, stop), shape.gains_in(first, stop)
    words = shape.words.words_of(terms)
    cells = (terms - shape.words.starts[words]) * (stop - first) + words - first
    gainers = np.bincount(cells, minlength=table.files.size)
    # Less its term's name, a user is 0 wherever demands differ, and so takes no room.
    users = (users - table.files.ravel()[cells])[np.argsort(cells, kind="stable")]
    columns = b64encode(pack_columns([*table, gainers, users])).decode()
    return json.dumps({"size": table.files.shape, "gains": len(users), "columns": columns})


def read_page(store: Store, number: int, page: int) -> list[list[TermReport]]:
    saved = store.get("codewords", (number, page)) if page else None
    if isinstance(saved, dict):
        return _unpack(saved, store.get("codewords", (number, 0)))
    return [
        [TermReport(file=one["file"], packet=one["packet"], users=one["users"]) for one in word]
        for word in saved or []
    ]


def _unpack(saved: dict[str, Any], files: list[int]) -> list[list[TermReport]]:
    depth, count = saved["size"]
    columns = unpack_columns(b64decode(saved["columns"]), [depth * count] * 3 + [saved["gains"]])
    names, packets, gainers, users = (column.tolist() for column in columns)
    unread = iter(users)
    words: list[list[TermReport]] = [[] for _ in range(count)]
    for cell, (name, packet, many) in enumerate(zip(names, packets, gainers, strict=True)):
        if name:
            who = [name + user for user in islice(unread, many)]
            words[cell % count].append(TermReport(file=files[name], packet=packet, users=who))
    return words
