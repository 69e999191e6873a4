"""A state as Jupyter shows it: one line of text above its picture."""

from __future__ import annotations

import base64
import io
from html import escape

from matplotlib.figure import Figure

from ...results.state import State
from ..wording import describe_state
from .layers import Stack
from .ordering import figure_size, plot_ordering

_DOTS_PER_INCH = 90


def state_html(state: State) -> str:
    """The picture is part of the text, so that a saved notebook keeps it."""
    # Not through pyplot, which would show the figure a second time.
    figure = Figure(figsize=figure_size(Stack(state.model, state.ordering)), layout="constrained")
    plot_ordering(state, figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    # The classes keep MathJax away from a name with dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(describe_state(state))}</p>'
        f'<img alt="The active sites" src="{source}"/></div>'
    )
