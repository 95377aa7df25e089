"""Bytes and time on the emulated link."""

from collections.abc import Iterator

from benchmarks.common import MIB, Figure, deliver, median_round, placed

TRANSPORTS = ("http", "multicast")


def overhead() -> Iterator[Figure]:
    """K = 20, i = 19 is the worst case: one short codeword that names twenty terms."""
    worst = dict.fromkeys(TRANSPORTS, (0.0, ""))
    for users, points in ((2, [1]), (6, [1, 4]), (20, [10, 16, 19])):
        with placed(users, points[0], 4 * MIB) as site:
            for cached in points:
                site.operator.place(cached=cached)
                site.wait_until_placed()
                for transport in TRANSPORTS:
                    report = deliver(site, transport=transport, link_rate="20Mbit")
                    found = report.link_bytes / report.payload_bytes, f"K = {users}, i = {cached}"
                    worst[transport] = max(worst[transport], found)
    for transport, limit in zip(TRANSPORTS, (1.005, 1.05), strict=True):
        yield Figure(f"link ÷ payload bytes, {transport}, worst", *worst[transport], highest=limit)


def loss() -> Iterator[Figure]:
    with placed(10, 8, 32 * MIB) as site:
        for transport in TRANSPORTS:
            link = {"transport": transport, "link_rate": "50Mbit"}
            clean = deliver(site, **link).link_bytes
            ratios = [
                deliver(site, **link, loss=0.05, seed=seed).link_bytes / clean for seed in range(5)
            ]
            what = f"link bytes at 5% loss ÷ at none, {transport}, worst of 5 seeds"
            yield Figure(what, max(ratios), f"best {min(ratios):.4f}", highest=1.12)
            heavy = deliver(site, **link, loss=0.3)
            yield Figure(
                f"the same at 30% loss, {transport}",
                heavy.link_bytes / clean,
                f"{heavy.passes} passes",
            )


def paced() -> Iterator[Figure]:
    with placed(6, 4, 64 * MIB) as site:
        for transport in TRANSPORTS:
            link = {"transport": transport, "link_rate": "100Mbit"}
            coded, plain = median_round(site, **link), median_round(site, 3, uncoded=True, **link)
            seconds, ideal = coded.delivery_seconds, coded.link_bytes * 8 / 100e6
            detail = f"{seconds:.2f} s against {ideal:.2f} s"
            yield Figure(f"delivery ÷ link time, {transport}", seconds / ideal, detail, 1.0, 1.1)
            detail = f"{plain.delivery_seconds:.2f} s against {seconds:.2f} s"
            yield Figure(
                f"speed-up over uncoded, {transport}", plain.delivery_seconds / seconds, detail, 3.6
            )
