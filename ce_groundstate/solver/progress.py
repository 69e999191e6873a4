"""The progress bar."""

from __future__ import annotations

import math
import sys
import time


class ProgressBar:
    """Time used and the current gap, on standard error. By default it is quiet when piped."""

    def __init__(self, time_limit: float, wanted: bool | None) -> None:
        self._bar, self._start = None, time.monotonic()
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if wanted:
            from tqdm import tqdm

            limited = math.isfinite(time_limit)
            self._bar = tqdm(
                total=time_limit if limited else None,
                bar_format="{desc} |{bar}| {n:.0f}/{total:.0f} s"
                if limited
                else "{desc} | {n:.0f} s",
                leave=False,
                mininterval=0.3,
                miniters=0,
                delay=0.5,
                dynamic_ncols=True,
            )

    def show(self, gap: float, closed: int, facets: int) -> None:
        """Update the bar."""
        if self._bar is not None:
            shown = f"gap {1000 * max(gap, 0):.3f} meV/site" if math.isfinite(gap) else "no bound"
            tally = f", {closed} of {facets} facets closed" * (facets > 1)
            self._bar.set_description_str(shown + tally, refresh=False)
            elapsed = min(time.monotonic() - self._start, self._bar.total or math.inf)
            self._bar.update(elapsed - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
