"""How a result shows itself, in a terminal and in a notebook."""

import html

from matplotlib.figure import Figure

from .plotting import encoded


class Displayed:
    """A result that Jupyter shows as its text above its plot."""

    def plot(self) -> Figure:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        picture = f'<img alt="plot" src="data:image/png;base64,{encoded(self.plot())}">'
        return f"<pre>{html.escape(repr(self))}</pre>{picture}"
