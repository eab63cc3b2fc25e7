"""The rule engine on a clock that the test moves."""

import json
from datetime import datetime

from streamsleep import Label, Stage
from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.messages.commands import SetAlarm
from streamsleep.messages.cue_events import AlarmsChanged, Marker, SavedRules, Trigger
from streamsleep.messages.events import Labels, NightInfo, SessionStarted, Tick
from streamsleep.stages import STAGE_LETTERS


def moment(when):
    """The Unix time of a day of January and a local time, such as "10 23:00"."""
    return datetime.strptime(f"2026-01-{when}", "%Y-%m-%d %H:%M").timestamp() if isinstance(when, str) else when


class Bedroom:
    """It is also the engine's clock. `alarms` and `saved` are the last that the engine emitted."""

    def __init__(self, *rules, at="10 23:00", options=None, **arguments):
        self.now, self.fired, self.alarms, self.saved = moment(at), [], {}, None
        self.markers = []
        self.engine = RuleEngine(options or CueOptions(rules=rules), self, self.emit, **arguments)

    def time(self):
        return self.now

    def emit(self, event):
        match event:
            case Trigger():
                self.fired.append(event)
            case Marker():
                self.markers.append(event)
            case AlarmsChanged():
                self.alarms[event.device] = list(event.alarms)
            case SavedRules():
                self.saved = json.loads(json.dumps(event.state, allow_nan=False))

    def tick(self):
        self.engine.handle(Tick())

    def wait(self, until):
        while self.now < moment(until):
            self.now += 60
            self.tick()

    def sleep_machine(self, until):
        self.now = moment(until)
        self.tick()

    def begin(self, session="one", device="band", night=None):
        self.night, self.hypnogram = night or NightInfo(device, session, self.now, 256, ("AF7",), "model"), ""
        self.engine.handle(SessionStarted(self.night))

    def score(self, *stages, status="provisional", late_s=0.0, quality="ok"):
        """The epochs that end now. Those that were left out before them are unscored."""
        first = round((self.now - self.night.start) / 30) - len(stages)
        labels = [Label(first + n, Stage(stage), status, 0, 0.9, {}, quality) for n, stage in enumerate(stages)]
        self.hypnogram = self.hypnogram.ljust(first, "U") + "".join(STAGE_LETTERS[label.stage] for label in labels)
        self.engine.handle(Labels(self.night, labels, self.hypnogram, 0, [], 0, late_s))

    def live_through(self, *stages):
        for stage in stages:
            self.now += 30
            self.score(stage)
            self.tick()

    def set_alarm(self, opens, deadline, device=None, **command):
        self.engine.execute(SetAlarm(device, moment(opens), moment(deadline), **command))

    @property
    def rings(self):
        return [(f"{datetime.fromtimestamp(t.time):%d %H:%M}", t.device, t.reason) for t in self.fired]
