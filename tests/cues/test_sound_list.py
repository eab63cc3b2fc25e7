"""Lists, folders and tables of sounds, and the subset that each participant gets."""

import pytest
from sound_files import WORDS, write_words

from streamsleep import StreamsleepError
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules_file import read_rules
from streamsleep.live.config import LiveConfig


@pytest.fixture
def cued(tmp_path):
    """The names of the cued sounds, as a scorer's configuration finds them."""
    write_words(tmp_path / "words")

    def read(keys='sound = "list.csv"', table="", participant=None, encoding="utf-8"):
        (tmp_path / "list.csv").write_bytes(table.encode(encoding))
        (tmp_path / "rules.toml").write_text(f'[[rule]]\nname = "words"\nstage = "N2"\n{keys}')
        config = LiveConfig(cues=CueOptions(rules=tuple(read_rules(tmp_path / "rules.toml"))), participant=participant)
        return [item.name for item in config.cues.sounds["words"] if item.cued]

    return read


def test_a_folder_gives_its_sounds_and_not_what_a_file_manager_left_there(cued, tmp_path):
    for name in ("._apple.wav", ".DS_Store", "Thumbs.db", "notes.txt"):
        (tmp_path / "words" / name).touch()
    assert cued('sound = "words"') == [f"{word}.wav" for word in WORDS]
    assert cued('sound = ["words/door.wav", "pink"]') == ["door.wav", "pink"]


def test_a_seed_picks_the_same_share_for_a_participant_each_time_and_another_for_the_next(cued):
    keys = 'sound = "words"\ncued = 0.5\nseed = 7'
    subsets = [tuple(cued(keys, participant=f"P{number:02}")) for number in range(1, 21)]
    assert {len(subset) for subset in subsets} == {3} and len(set(subsets)) > 8
    assert subsets[0] == ("apple.wav", "eagle.wav", "forest.wav")  # A study that has begun depends on it.


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("word,file,cued\napple,words/apple.wav,yes\ndoor,words/door.wav,no\n", {}),
        ("Word list\r\n\r\nWord;Sound;Cued\r\n apple ;words\\apple.wav;TRUE\r\ndoor;words\\door.wav;\r\n;;\r\n", {}),
        ("name\tsound\tP01\tP02\napple\twords/apple.wav\t0\t1\ndoor\twords/door.wav\t1\t0", {"participant": "p02"}),
        ("participant,name,sound\nP1,door,words/door.wav\nP2,apple,words/apple.wav", {"participant": "P2"}),
        ("name,sound,set A\napple,words/apple.wav,x\ndoor,pink,", {"keys": 'sound = "list.csv"\ncued = "Set A"'}),
        ('name,sound,note\napple,"words/apple.wav","grün, rund"', {"encoding": "utf-16"}),
    ],
)
def test_a_column_picks_the_cued_sounds_however_the_table_was_saved(cued, table, options):
    assert cued(table=table, **options) == ["apple"]


def test_a_plain_list_of_files_needs_no_heading(cued):
    assert cued(table="words/door.wav\nwords/apple.wav\n") == ["words/door.wav", "words/apple.wav"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keys": 'sound = ["words", "gone.wav"]'}, "no sound file .*gone.wav"),
        ({"keys": 'sound = ["words", "words/door.wav"]'}, 'two sounds are named "door.wav"'),
        ({"keys": 'sound = "."'}, "holds no sound files"),
        ({"keys": "sound = []"}, "sound is"),
        ({"keys": 'sound = "words"\ncued = 0.5'}, "needs a seed"),
        ({"keys": 'sound = "words"\ncued = 20'}, "a share"),
        ({"keys": 'sound = "words"\ncued = "A"'}, "no CSV file"),
        ({"table": "sound\nwords/door.wav\n\nwords/dor.wav"}, 'list.csv, line 4: .*"words/dor.wav"'),
        ({"table": "sound,cued\nwords/door.wav,maybe"}, 'line 2: "maybe"'),
        ({"table": "sound,cued\n,yes"}, "line 2 has no sound"),
        ({"table": "sound,name\npink,a,b"}, "line 2 has more cells"),
        ({"table": "sound,cued\npink,no"}, "none of its sounds is cued"),
        ({"table": "a,b\n1,2"}, 'no column named "sound"'),
        ({"table": "sound\n"}, "lists no sounds"),
        ({"table": "sound,P01,P02\npink,1,0\nwords/door.wav,0,1", "participant": "P1"}, 'P01, P02, but not for "P1"'),
        ({"table": "sound,P01,P02\npink,1,0\nwords/door.wav,1,0"}, "--participant"),
        ({"table": "participant,sound\nP01,pink"}, "--participant"),
        ({"table": "sound,cued\npink,1", "keys": 'sound = "list.csv"\ncued = 0.5\nseed = 1'}, "Keep one"),
    ],
)
def test_a_bad_list_is_refused_by_name(cued, options, words):
    with pytest.raises(StreamsleepError, match=words):
        cued(**options)
