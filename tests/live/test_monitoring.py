import socket

import numpy as np
from clusters import Scraper
from live_runs import EPOCH, Client, eeg, packets, run
from servers import wait_until


def test_a_scorer_counts_its_streams_gaps_drops_and_latency_and_is_unwell_without_its_broker(mosquitto):
    with run(mosquitto, "--mqtt", "--metrics-port", 0) as scorer, Client(mosquitto.port) as client:
        scraper = Scraper(scorer.says("ready"))
        assert scraper.health() == (200, "ok\n")
        samples = eeg(3).copy()
        samples[EPOCH : 2 * EPOCH] = np.nan
        client.publish("anna", [b"junk", *packets(samples)])
        client.await_epoch(2)
        assert scraper.metric("streams", state="scoring") + scraper.metric("streams", state="no signal") == 1
        assert scraper.metric("epochs_total") == 3
        assert scraper.metric("gap_seconds_total") == 30
        assert scraper.metric("dropped_packets_total", reason="malformed") == 1
        assert 1 <= scraper.metric("latency_seconds_count") <= 3
        assert scraper.metric("latency_seconds_sum") > 0
        wait_until(lambda: scraper.metric("backlog_messages") == 0)
        mosquitto.stop()
        wait_until(lambda: scraper.health() == (503, "the broker is away\n"))
        wait_until(lambda: scraper.metric("backlog_messages") > 0, what="the status `no signal` to queue")


def test_a_metrics_port_in_use_is_one_line(mosquitto):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        with run(mosquitto, "--mqtt", "--metrics-port", taken.getsockname()[1]) as scorer:
            assert scorer.wait() == 1
        assert "Choose another --metrics-port" in scorer.stderr
