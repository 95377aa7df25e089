"""Prints a digest of each of many seeded plans, with whichever codedcache is on the path."""

import hashlib
import random
from fractions import Fraction

from codedcache import make_plan, make_scheme


def cases(draw):
    for users in (*range(1, 25), 67, 130):
        for name in ("cyclic", "cyclic", "cyclic", "paper", "man", "uncoded") * 3:
            if name != "man" or users < 10:
                access = 1 if name == "man" else draw.choice([1, 1, draw.randint(1, users)])
                memory = Fraction(draw.randint(0, 2 * users), draw.choice([2, 2, 3]) * access)
                yield name, users, memory, access


if __name__ == "__main__":
    draw = random.Random(1)
    for name, users, memory, access in cases(draw):
        scheme = make_scheme(name, users, memory=memory, access=access)
        files = draw.choice([2, 5, users, 1000])
        demands = [draw.choice([None, *[draw.randint(1, files)] * 7]) for _ in range(users)]
        sizes = {file: draw.choice([0, 7, 900, 10**6]) for file in range(1, files + 1)}
        plan = make_plan(scheme, draw.choice([None, demands, demands]), draw.choice([None, sizes]))
        found = scheme.placement.caches, plan.codewords, [*plan.receivers()], plan.note, plan.rate
        print(name, users, memory, access, hashlib.sha256(repr(found).encode()).hexdigest())
