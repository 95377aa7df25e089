"""What theory predicts for distinct demands, as exact numbers."""


def most_terms(users: int, cached: int) -> int:
    """The paper's t: how many terms it puts in a codeword."""
    gap = users - cached + 1
    return 2 + cached // gap + (cached - 1) // gap


def theorem1_count(users: int, cached: int) -> int:
    """The codewords that Theorem 1 promises, each 1/K of a file."""
    return -(-users * (users - cached) // most_terms(users, cached))


def fewest_count(users: int, cached: int) -> int:
    """The fewest instantly decodable codewords on the cyclic placement.

    >>> theorem1_count(10, 5), fewest_count(10, 5), floor_count(10, 5)
    (25, 20, 15)
    """
    if cached == 0:
        return users * users
    lacking = users - cached
    quotient, remainder = divmod(users, lacking + 1)
    inner = max(0, 2 * remainder - lacking)
    even, odd = 2 * quotient, 2 * quotient + 1
    return -(-users * ((lacking - inner) * odd + inner * even) // (even * odd))


def floor_count(users: int, cached: int) -> int:
    """The packets' worth that any code at all must send on the cyclic placement."""
    lacking = users - cached
    return lacking * (lacking + 1) // 2 if cached else users * users
