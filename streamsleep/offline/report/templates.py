"""What every report is made with: a template that escapes its values, one style, and pictures inside the page."""

import base64
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from streamsleep import __version__


def render_page(template: Path, filters: Mapping[str, Callable[..., Any]], **values: Any) -> str:
    """The template can include "head.html", and knows streamsleep's `version`."""
    loader = jinja2.FileSystemLoader([template.parent, Path(__file__).parent])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= filters
    return environment.get_template(template.name).render(version=__version__, **values)


def data_url(figure: Figure, dots_per_inch: int) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=dots_per_inch, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
