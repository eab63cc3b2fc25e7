"""The failure policy: what a model, a sink or a terminal that fails costs, and what it does not."""

import os
import pty
import signal
import subprocess
import sys
import termios

import pytest
from engines import new_engine
from live_runs import EPOCH, RATE, Client, eeg, packets, score
from servers import wait_until
from simulation.parts import FailingModel, FailingSink

from streamsleep import Scorer
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.messages.events import DeviceGone, Labels, Sink
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk


class Subscriber(Sink):
    def __init__(self):
        self.events = []

    def handle(self, event):
        self.events.append(event)

    def labels(self, status):
        return [x for event in self.events if isinstance(event, Labels) for x in event.labels if x.status == status]


def night_with_a_flat_epoch():
    samples = eeg(14).copy()
    samples[9 * EPOCH : 10 * EPOCH] = 0
    return samples


@pytest.mark.parametrize("fault", ["embedder", "encoder", "nan"])
def test_an_epoch_that_the_model_fails_on_is_unscored_and_no_later_label_moves(fault, caplog):
    samples, model, subscriber = night_with_a_flat_epoch(), FailingModel(), Subscriber()
    engine = new_engine(model, [subscriber], strict=False)
    for epoch in range(14):
        model.fault = fault if epoch in (3, 5) else None
        engine.accept(
            Delivery("band", Chunk(samples[None, epoch * EPOCH :][:, :EPOCH], RATE, epoch * EPOCH), ("EEG",), "a")
        )
        engine.flush()
    engine.close()
    expected = {label.epoch: label.quality for label in score(samples)} | dict.fromkeys((3, 5), "scoring_failed")
    assert {label.epoch: label.quality for label in subscriber.labels("final")} == expected
    assert [label.epoch for label in subscriber.labels("final") if label.stage == "UNS"] == [3, 5, 9]
    (notice,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert notice.startswith("the model failed")


def test_a_python_scorer_that_raised_once_keeps_later_labels_in_place():
    samples, scorer = night_with_a_flat_epoch(), Scorer(RATE, FailingModel())
    scorer.model.fault = "encoder"
    with pytest.raises(MemoryError):
        scorer.push(samples[:EPOCH])
    scorer.model.fault = None
    labels = scorer.push(samples[EPOCH:]) + scorer.finish()
    assert [label.epoch for label in labels if label.status == "final" and label.stage == "UNS"] == [0, 9]


def test_a_sink_that_raises_is_named_once_and_the_others_hear_everything(caplog):
    dispatcher = Dispatcher([failing := FailingSink(), subscriber := Subscriber()])
    failing.is_failing = True
    for name in "abc":
        dispatcher.dispatch(DeviceGone(name))
    assert len(subscriber.events) == 3
    assert len(caplog.messages) == 1 and "FailingSink" in caplog.text


def test_held_events_keep_their_order_and_hold_up_no_alarm():
    dispatcher = Dispatcher([subscriber := Subscriber()])
    release_first = dispatcher.hold([DeviceGone("first")])
    dispatcher.enqueue(DeviceGone("behind the first"))
    release_second = dispatcher.hold([DeviceGone("second")])
    dispatcher.dispatch(DeviceGone("urgent"))
    release_first()
    assert [event.device for event in subscriber.events] == ["urgent", "first", "behind the first"]
    release_second()
    assert subscriber.events[-1].device == "second" and not dispatcher.is_holding


@pytest.mark.parametrize("view", [(), ("--json",)], ids=["live view", "lines"])
def test_a_paused_terminal_holds_up_no_label_and_no_stop(mosquitto, view):
    ours, theirs = pty.openpty()
    termios.tcflow(theirs, termios.TCOOFF)  # What Ctrl-S does.
    command = [sys.executable, "-m", "streamsleep", "run", "--mqtt", "--device", "band", "--broker", mosquitto.url]
    with Client(mosquitto.port) as client:
        scorer = subprocess.Popen([*command, "--web-port", "0", *view], stdin=theirs, stdout=theirs, stderr=theirs)
        try:
            wait_until(client.states, what="the scorer")
            client.publish("band", [b"junk, which brings a notice", *packets(eeg(3))])
            client.await_epoch(2)
            scorer.send_signal(signal.SIGTERM)
            assert scorer.wait(60) == 0
            client.final_stages(3)
        finally:
            scorer.kill()
            os.close(ours)
            os.close(theirs)
