"""What a model logs, once each."""

import logging
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

from nsda_stream.dynamics.nonlinear.gaps import LONG_GAP, shortcut_of
from nsda_stream.dynamics.nonlinear.smoother import FixedLagSmoother

_SPARSE_GAP = 50  # steps; rows that are always further apart suggest that the step is too narrow
_log = logging.getLogger("nsda_stream")


class Notices(NamedTuple):
    """The warnings that a model has given. It `learns` if it has parameters to estimate."""

    lag: int | None
    learns: bool
    collapsed: frozenset[int] = frozenset()  # classes
    has_named_step: bool = False

    def before_gap(
        self, smoothers: Sequence[FixedLagSmoother], labels: Sequence[Hashable], gap: int
    ) -> Self:
        """Give the warnings that are due as the `smoothers` of `labels` move `gap` steps on."""
        notices = self
        for index, each in enumerate(smoothers):
            if index not in self.collapsed and _warn_of_collapse(each, labels[index]):
                notices = notices._replace(collapsed=notices.collapsed | {index})
        if gap > _SPARSE_GAP and not self.has_named_step:
            has_warned = _warn_of_step(smoothers, gap, self.lag, learns=self.learns)
            notices = notices._replace(has_named_step=has_warned)
        return notices


def _warn_of_collapse(smoother: FixedLagSmoother, label: Hashable) -> bool:
    """Warn if the head of the `smoother` of `label` has collapsed. Returns whether it has."""
    cloud = smoother.filtered(smoother.head)
    if cloud is None or not cloud.collapsed:
        return False
    _log.warning(
        "the particles of class %r collapsed at step %d (effective sample size %.1f of %d): a wild "
        "value, or a model that does not fit. diagnostics() counts any further collapses",
        label,
        smoother.head,
        cloud.ess,
        smoother.settings.particles,
    )
    return True


def _warn_of_step(
    smoothers: Sequence[FixedLagSmoother], gap: int, lag: int | None, *, learns: bool
) -> bool:
    """Warn if a `gap` after the `smoothers`' head shows that the step is too narrow for the rows.

    `learns` says whether parameters are learned within the `lag`. Returns whether it warned.
    """
    is_cheap = all(shortcut_of(each.model, gap, lag).cross for each in smoothers)
    is_alone = not any(
        each.rows_at(k) for each in smoothers for k in range(each.window.start, each.head)
    )
    costs = []
    if not is_cheap and (is_alone or gap > LONG_GAP):
        costs.append("each step between them is simulated, which is slow")
    if is_alone and learns and lag is not None and gap > lag:
        costs.append(f"the {lag} steps kept hold too few rows to learn the parameters from")
    if costs:
        _log.warning(
            "rows are %s steps apart: %s. If that is their usual spacing, make step that many "
            "times wider. With dates the default step is one second, so daily rows need "
            "step=timedelta(days=1)",
            f"{gap:,}",
            ", and ".join(costs),
        )
    return bool(costs)
