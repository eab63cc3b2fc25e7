"""The page's servers with a real rule engine behind them."""

import json
import time

from audience import Servers

from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.messages.commands import SetAlarm
from streamsleep.messages.cue_events import AlarmsChanged, Trigger
from streamsleep.messages.events import Tick
from streamsleep.messages.topics import topic


class Bedside(Servers):
    """The page with a real rule engine. It is also that engine's clock, which `ahead_s` moves, and its player."""

    can_ring, is_ringing, ahead_s, listed = True, False, 0, ()

    def __init__(self):
        self.engine = RuleEngine(CueOptions(), self, self.emit, player=self)
        super().__init__(alarms=self.engine)

    def time(self):
        return time.time() + self.ahead_s

    def prepare_to_ring(self):
        pass

    def ring(self, on):
        self.is_ringing = on

    def emit(self, event):
        if is_list := isinstance(event, AlarmsChanged):
            self.device, self.listed = event.device, event.alarms
        if is_list or isinstance(event, Trigger):
            leaf = "alarm" if is_list else "trigger"
            self.peer.paho.publish(topic(event.device, leaf), json.dumps(event.to_json()), 1, is_list)

    def set_alarm(self, in_s, early_s=0):
        self.call(self.engine.execute, SetAlarm("band", self.time() + in_s - early_s, self.time() + in_s))

    def skip(self, seconds):
        self.ahead_s += seconds
        self.call(self.engine.handle, Tick())

    def ring_now(self):
        self.set_alarm(0.5)
        self.skip(0.5)
