"""The pauses and sizes that a shard works with."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ShardTuning:
    """The defaults suit a cluster of brokers. With one broker on the same machine, the pauses can be far shorter."""

    settle_s: float = 0.5  # For a cluster to cut off the old owner at another node, and to spread its last writes.
    gather_s: float = 0.25  # For records to gather, so that they share a transaction.
    doubt_s: float = 1.0  # Before asking again for records that a node did not give back.
    most_copied_bytes: int = 2 << 20  # Beyond this the outbox keeps no copy, and reads records back from the broker.
    # Mosquitto gives out 1,000 retained messages at once by default. A packet a second fills three an epoch.
    most_segments: int = 400
    more_segments_for_a_device: int = 4
