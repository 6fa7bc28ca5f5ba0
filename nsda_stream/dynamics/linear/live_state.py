"""Each class's Kalman filter at its latest step, with all else that a routine row touches."""

import math
from collections.abc import Mapping
from typing import Any

from nsda_stream.dynamics.linear.ranges import STATISTICS
from nsda_stream.inference.innovations import TAILS
from nsda_stream.jit.arena import Arena, aligned_zeros, floats, ints


class Live(Arena):
    """The axes are classes, d features, n coordinates of the state, and two widened by extras."""

    # Each class's parameters
    A = floats("classes", "n", "n")
    offset = floats("classes", "n")
    Q = floats("classes", "n", "n")
    C = floats("classes", "d", "n")
    R = floats("classes", "d", "d")
    horizon = floats("classes")
    unit_weight = floats("classes")

    # Its filter: z(k|k), P(k|k) and P(k|k-1) at its latest step k
    step = floats("classes")
    mean = floats("classes", "n")
    cov = floats("classes", "n", "n")
    predicted_cov = floats("classes", "n", "n")

    # Its last forecast, which the row's update reuses
    forecast_step = floats("classes", fill=math.nan)
    forecast_mean = floats("classes", "n")
    forecast_cov = floats("classes", "n", "n")

    # The discriminant
    rule_means = floats("classes", "d")
    rule_covs = floats("classes", "d", "d")
    priors = floats("classes")
    own_shares = floats("classes")
    is_ignored = ints("d")
    qda_lead = floats()  # over LDA, in Brier score of late; heavy tails can put it far behind
    tail_scores = floats(len(TAILS))

    # The priors' tallies: of their latest step, of those before it, and of both
    tally_step = floats()
    tallies = floats(3, "tally")

    # Screening
    ranges = floats(STATISTICS, "d")
    marks = floats("classes", "d")
    news = ints(2, "d")
    wild_values = ints()
    last_rows = floats("classes", "last_row")

    # Time, and what is due when
    earliest = floats(fill=math.inf)
    latest = floats(fill=-math.inf)
    next_pass = floats()
    rows = ints("classes")
    pass_at = ints("classes")  # rows
    review_at = ints("classes")  # rows
    surprise = floats("classes")
    is_routine = ints("classes")
    journalled = ints()

    # Settings
    learns_noise = ints()
    holds_trials = ints()
    is_legacy = ints()
    tracks_priors = ints()
    uses_predicted_cov = ints()

    # Room for intermediate results
    distance = floats()  # of the last update's innovation
    kept = floats("d")
    query = floats("d")
    shares = floats("classes")
    trial = floats(2, "classes")

    def __init__(self, sizes: Mapping[str, int], values: Mapping[str, Any] | None = None) -> None:
        """Lay out an arena of these `sizes`, with as much of `values` as fits."""
        super().__init__(aligned_zeros(self.words(sizes)), sizes)
        self.sizes = sizes
        if values is not None:
            self.take(values, exact=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Live, (self.sizes, self.values())
