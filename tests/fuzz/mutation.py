"""Mutations that know a format's shape, and so get past its first checks."""

import re

import msgpack

AWKWARD = (
    *(None, True, 0, 1, -1, 255, 2**31, 2**50, 2**53, 2**62 - 1, 2**63 - 1, 2**64 - 1, -(2**63)),
    *(0.0, 0.001, 1e-320, 1e308, -1e308, 199_999.0, float("nan"), float("inf")),
    *("", "x", "../x", "+", "µ\0", "x" * 300, b"", b"\xff" * 8, [], [[]], [0, 0], ["x"], {}, {"x": {}}),
)
NUMERALS = (
    *(b"0", b"-0", b"-1", b"1", b"0.5", b"1,5", b"99999999", b"1e9", b"1e18", b"1e308", b"-1e308", b"1e999"),
    *(b"1e-9", b"1e-320", b"nan", b"inf", b"-inf", b"", b"9" * 30, b"9" * 400, "²".encode(), b"true", b'"x"'),
)
_NUMERAL = re.compile(rb"-?\d+(?:\.\d+)?")
_DOUBLES = [msgpack.packb(value)[:0:-1] for value in AWKWARD if isinstance(value, float)]


def in_bytes(data, random):
    at, count = random.randrange(len(data) + 1), random.choice((1, 1, 2, 4, 8, 40))
    new = random.choice((random.randbytes(count), bytes(count), b"\xff" * count, random.choice(_DOUBLES)))
    before, after = data[:at], data[at:]
    return random.choice(
        (before + new + after[len(new) :],) * 3
        + (before + new + after, before + after[count:], before + after[:count] + after, before)
    )


def in_numerals(data, random):
    """One written number becomes an awkward one."""
    return _swap(data, random, lambda old, new: new)


def in_fields(data, random):
    """The same, where nothing may move."""
    return _swap(data, random, lambda old, new: new[: random.choice((len(old), 8))].ljust(len(old)), True)


def _swap(data, random, fit, overwrite=False):
    if not (found := list(_NUMERAL.finditer(data))):
        return in_bytes(data, random)
    old = random.choice(found)
    new = fit(old[0], random.choice(NUMERALS))
    return data[: old.start()] + new + data[old.start() + len(new) if overwrite else old.end() :]


def in_msgpack(data, random):
    """One value is replaced, removed or repeated."""
    try:
        root = [msgpack.unpackb(data)]
        table, key = random.choice(list(places(root)))
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return in_bytes(data, random)
    value, roll = table[key], random.random()
    if roll < 0.12 and table is not root:
        del table[key]
    elif roll < 0.2 and isinstance(table, list):
        table.insert(random.randrange(len(table) + 1), value)
    elif roll < 0.6 and isinstance(value, bytes):
        table[key] = in_bytes(value, random)
    elif roll < 0.7 and isinstance(value, int | float):
        table[key] = random.choice([each for each in AWKWARD if isinstance(each, int | float)])
    else:
        table[key] = random.choice(AWKWARD)
    return msgpack.packb(root[0])


def places(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)
