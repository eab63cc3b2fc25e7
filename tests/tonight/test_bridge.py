import asyncio
import sys

import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.tonight.bridge import Bridge, bridge_arguments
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
        bridge.has_delivered = True
        assert asyncio.run(six_starts(bridge))
    assert caplog.text.count("started again") == 1


def test_only_mind_monitor_is_opened_to_the_network():
    assert "--lan" in bridge_arguments(TonightOptions("mind-monitor", lan=True), "stream")
    assert "--lan" not in bridge_arguments(TonightOptions("muse", "Muse-1A2B", lan=True), "stream")


def test_brainflow_may_not_take_whichever_board_is_in_sight():
    with pytest.raises(StreamsleepError, match="Name yours"):
        bridge_arguments(TonightOptions("brainflow", board="muse_s"), "stream")
