"""Where the user's nights and tokens are kept."""

from pathlib import Path

from platformdirs import user_data_path


def default_folder() -> Path:
    return user_data_path("streamsleep", appauthor=False)
