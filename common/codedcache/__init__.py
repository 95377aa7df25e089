"""Coded caching with no server: placements, plans, rates and the XOR codec."""

from codedcache.arrays.reading import read_pda
from codedcache.arrays.writing import write_pda
from codedcache.errors import CodedCacheError, FrameError, InputError, PlanError
from codedcache.model.checker import check_plan
from codedcache.model.codec import decode, encode
from codedcache.model.layout import Layout, Part
from codedcache.model.placement import Placement
from codedcache.model.plan import Plan, make_plan
from codedcache.model.scheme import Scheme, Term
from codedcache.schemes.curves import RatePoint, rate_table
from codedcache.schemes.cyclic import CyclicScheme
from codedcache.schemes.man import ManScheme
from codedcache.schemes.paper import PaperScheme
from codedcache.schemes.registry import make_scheme
from codedcache.schemes.uncoded import UncodedScheme

__all__ = [
    "CodedCacheError",
    "CyclicScheme",
    "FrameError",
    "InputError",
    "Layout",
    "ManScheme",
    "PaperScheme",
    "Part",
    "Placement",
    "Plan",
    "PlanError",
    "RatePoint",
    "Scheme",
    "Term",
    "UncodedScheme",
    "check_plan",
    "decode",
    "encode",
    "make_plan",
    "make_scheme",
    "rate_table",
    "read_pda",
    "write_pda",
]
