from streamsleep.errors import StreamsleepError
from streamsleep.offline.night import Night
from streamsleep.offline.python import score
from streamsleep.offline.stored import load_night
from streamsleep.scoring.scorer import Scorer
from streamsleep.stages import Label, Stage

__version__: str
__all__ = ["Label", "Night", "Scorer", "Stage", "StreamsleepError", "__version__", "load_night", "score"]
