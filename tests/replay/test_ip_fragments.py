import random
from collections import Counter

import dpkt
import pytest

from rotorwatch.replay.readers.ip_fragments import reassembled


def pieces(number, payload, size):
    whole = bytes(dpkt.udp.UDP(ulen=8 + len(payload), data=payload))
    for start in range(0, len(whole), size):
        packet = dpkt.ip.IP(p=17, id=number, data=whole[start : start + size])
        packet.offset, packet.mf = start // 8, start + size < len(whole)
        yield dpkt.ip.IP(bytes(packet))


@pytest.mark.parametrize("seed", range(10))
def test_datagrams_come_whole_from_fragments_in_any_order(seed):
    rng, skipped = random.Random(seed), Counter()
    payloads = [rng.randbytes(rng.randint(1, 4000)) for _ in range(12)]
    packets = [(0, p) for n, payload in enumerate(payloads) for p in pieces(n, payload, rng.choice([64, 552, 1480]))]
    rng.shuffle(packets)
    assert sorted(packet.data.data for _, packet in reassembled(iter(packets), skipped)) == sorted(payloads)
    assert not skipped


def test_an_old_piece_is_not_joined_to_a_later_datagram_of_the_same_number():
    (_, old), new, skipped = pieces(1, b"a" * 20, 16), pieces(1, b"b" * 20, 16), Counter()
    packets = [(0, old), *((5, piece) for piece in new)]
    assert [packet.data.data for _, packet in reassembled(iter(packets), skipped)] == [b"b" * 20]
    assert skipped == {"IP fragments": 1}
