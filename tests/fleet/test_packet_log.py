from hypothesis import given
from hypothesis import strategies as st

from streamsleep.fleet.packet_log import FOLDER, PacketLog
from streamsleep.fleet.tuning import ShardTuning

DEVICES = ["anna", "ben", "Zoë"]
STEPS = st.tuples(st.sampled_from(["packet", "packet", "seal", "checkpoint", "kill"]), st.sampled_from(DEVICES))


@given(st.lists(STEPS, min_size=20, max_size=100))
def test_the_next_owner_gets_just_the_packets_that_no_checkpoint_has_and_the_log_ends_empty(steps):
    broker, checkpoints, uncovered = {}, {}, []

    def retain(name, payload):
        broker[name.removeprefix(f"{FOLDER}/")] = payload

    log = PacketLog(retain, ShardTuning())
    for count, (step, device) in enumerate(steps + [("checkpoint", device) for device in DEVICES]):
        if step == "packet":
            uncovered.append((device, b"%d" % count))
            log.append(*uncovered[-1])
            continue
        log.seal()
        if step == "checkpoint":
            checkpoints[device] = log.last_packet(device, is_whole=True)
            log.cover({device: checkpoints[device]})
            uncovered = [packet for packet in uncovered if packet[0] != device]
        elif step == "kill":
            log = PacketLog(retain, ShardTuning())
            assert log.recover(dict(broker), checkpoints) == uncovered
    assert not any(broker.values())
