import asyncio
import io
import sys
import time

import numpy as np
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.tonight.bridge import Bridge, bridge_arguments
from streamsleep.tonight.bridge_source import BridgeSource
from streamsleep.tonight.options import TonightOptions

FAILING = (sys.executable, "-S", "-c", "import sys; sys.exit('error: the Muse is not in sight. Switch it on.')")


def test_a_bridge_that_never_delivers_is_given_up_on_with_its_own_error():
    with (
        Bridge(TonightOptions("muse"), FAILING) as bridge,
        pytest.raises(StreamsleepError, match=r"^the Muse is not in sight"),
    ):
        asyncio.run(bridge.keep_running(first_pause_s=0.001))


def test_one_that_has_delivered_is_restarted_for_ever_and_complained_of_once(tmp_path, caplog):
    starts = tmp_path / "starts"
    starts.touch()
    command = (*FAILING[:-1], f"open({str(starts)!r}, 'a').write('x'); {FAILING[-1]}")

    async def six_starts(bridge):
        running = asyncio.create_task(bridge.keep_running(first_pause_s=0.001))
        while len(starts.read_text()) < 6 and not running.done():
            await asyncio.sleep(0.01)
        return running.cancel()

    with Bridge(TonightOptions("muse"), command) as bridge:
        bridge.is_never_given_up = True
        assert asyncio.run(six_starts(bridge))
    assert caplog.text.count("started again") == 1


def test_only_mind_monitor_is_opened_to_the_network():
    assert "--lan" in bridge_arguments(TonightOptions("mind-monitor", lan=True))
    assert "--lan" not in bridge_arguments(TonightOptions("muse", "Muse-1A2B", lan=True))


def test_brainflow_may_not_take_whichever_board_is_in_sight():
    with pytest.raises(StreamsleepError, match="Name yours"):
        bridge_arguments(TonightOptions("brainflow", board="muse_s"))


def test_samples_come_through_the_pipe_with_their_times_whatever_a_driver_prints():
    script = """if True:
        import os, numpy as np
        from streamsleep.stream.chunk import Chunk
        from streamsleep.transport.pipe import PipeSender
        print("a site hook says hello", flush=True)
        sender = PipeSender()
        sender.channels = ("TP9", "AF7")
        for index in (0, 512):
            os.write(1, b"a driver's chatter")
            sender.send(Chunk(np.array([[1.5, np.nan], [-2, 2e12]]), 256.0, index))
    """
    with Bridge(TonightOptions("muse", device="Bed 3"), (sys.executable, "-c", script)) as bridge:
        deliveries = bridge.source.deliveries()
        first, second = next(deliveries), next(deliveries)
        bridge.source.stop()
        assert list(deliveries) == []
    assert (first.device, first.session, first.montage.channels) == ("Bed 3", None, ("AF7-TP9",))
    np.testing.assert_allclose(second.chunk.samples, [[1.5, np.nan], [-2, 2e12]])
    np.testing.assert_allclose(second.stamps - first.stamps, 2)
    assert 0 < time.time() - first.stamps[-1] < 120


def test_a_channel_that_the_headband_lacks_is_refused_at_bedtime():
    source = BridgeSource("muse", ["Cz"])
    source.read(io.BytesIO(b'0 {"session":"s","rate":256,"index":0,"samples":[[1],[2]],"channels":["TP9","AF7"]}\n'))
    with pytest.raises(StreamsleepError, match=r"Cz.*AF7"):
        next(source.deliveries())
