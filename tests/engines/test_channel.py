"""The channel between SimPy processes."""

import simpy
from hypothesis import given
from hypothesis import strategies as st

from cpssim.engines.channel import Channel


@given(
    st.lists(st.sampled_from([0, 1, 3]), max_size=12), st.sampled_from([0, 2]), st.integers(0, 4)
)
def test_a_channel_keeps_its_order_however_busy_its_receiver_is(gaps, delay, busy):
    env, received, receipts = simpy.Environment(), [], []
    channel = Channel(env)

    def sender():
        for number, gap in enumerate(gaps):
            if gap:
                yield env.timeout(gap)
            if delay:
                channel.put_after(delay, (number, env.now))
            else:
                channel.put((number, env.now), receipt := env.event())
                receipt.callbacks.append(lambda _: receipts.append(received[-1]))
        yield env.timeout(0)

    def receiver():
        while True:
            number, sent_at = yield channel.get()
            assert env.now >= sent_at + delay
            received.append(number)
            yield env.timeout(busy)

    env.process(receiver())
    env.process(sender())
    env.run()
    assert received == list(range(len(gaps)))
    assert receipts == ([] if delay else received)
