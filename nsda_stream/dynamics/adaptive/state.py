"""Every array of the default model, with its shape.

Axes: `features` and `classes` are the true counts, and `width` and `class_lanes` are those padded
to whole lanes. A covariance is block-diagonal in blocks of `block` features, which is all of them
unless the stream is wide. Its `owner` is 0 for the pooled one and 1 + c for class c's own.
`factors` counts them: each member's pooled one, then by class those of the members with a QDA head.

A row has `columns`: its features, which are numbers, and then its codes (see dynamics/codes.py).

Features are held in *model units* (see scaling.py). storage.py says what a snapshot holds.
"""

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.dynamics.adaptive.recipe import EXPERTS, MAX_MEMBERS
from nsda_stream.jit.arena import Arena, floats, ints
from nsda_stream.jit.lanes import LANES, padded

# A feature's first value in model units. Not 0, or a mean that settles there would decay through
# the denormal numbers, which are a hundred times slower.
FIRST_VALUE = 0.7390851332151607
FAR = 1e30  # a distance or a negative score that rules a vacant slot out
FIRST_FENCE = 1e12
KNOTS = 17
CENTROID_CHUNKS = 4
EXPERT_LANES = padded(EXPERTS)
NEAR_POOL, FAR_POOL = 0, 1


class _ExpertAxis(int):
    """A fixed size that storage.py can tell from an equal one."""


BY_EXPERT = _ExpertAxis(EXPERT_LANES)


class Plan(Arena):
    """What follows from the recipe, the settings and the numbers of features and classes."""

    features: int = ints()
    members: int = ints()
    quadratic_members: int = ints()
    block: int = ints()
    kept_rows: int = ints()  # lag + 1
    learns_horizon: int = ints()
    learns_weights: int = ints()
    priors_are_fixed: int = ints()
    most_slots: int = ints()  # of the category experts' table
    shared_drift: Floats = floats(MAX_MEMBERS)
    own_drift: Floats = floats(MAX_MEMBERS)
    slope_drift: Floats = floats(MAX_MEMBERS)
    forgetting: Floats = floats(MAX_MEMBERS)
    robust: Ints = ints(MAX_MEMBERS)
    active: Ints = ints(EXPERT_LANES)
    fixed_log_prior: Floats = floats("class_lanes")


class Beliefs(Arena):
    """All that scoring a row reads. An older copy shows how a forecast would have done."""

    classes: int = ints()
    unborn: Floats = floats("class_lanes", fill=-FAR)  # 0 for a class that has been seen

    # scaling.py
    half_origin: Floats = floats("width", fill=np.nan)
    half_unit: Floats = floats("width")  # 0 while the feature has been constant
    centre: Floats = floats("width", fill=FIRST_VALUE)
    variance: Floats = floats("width")
    deviation: Floats = floats("width")  # mean absolute
    lowest: Floats = floats("width", fill=-FIRST_FENCE)  # a fence away from every class
    highest: Floats = floats("width", fill=FIRST_FENCE)

    # filters.py; the covariances are over classes, in units of the sample noise
    mean: Floats = floats("members", "classes", "width", fill=FIRST_VALUE)
    slope: Floats = floats("members", "classes", "width")
    mean_var: Floats = floats("members", "class_lanes")
    mean_slope_cov: Floats = floats("members", "class_lanes")
    slope_var: Floats = floats("members", "class_lanes")

    # covariances.py; entry [.., chunk, j, lane] is row 8 chunk + lane, column j of the block
    whitener: Floats = floats("factors", "chunks", "block", LANES)
    log_det: Floats = floats("factors")

    # neighbours.py; a chunk holds up to eight rows of one class
    remembered: Floats = floats("memory_chunks", "features", LANES, fill=FIRST_VALUE)
    remembered_weight: Floats = floats("memory_chunks", LANES)
    vacant: Floats = floats("memory_chunks", LANES, fill=FAR)
    chunk_class: Ints = ints("memory_chunks")
    chunks_used: int = ints()
    relevance: Floats = floats("width", fill=1.0)

    # mismatches.py
    remembered_code: Floats = floats("memory_chunks", "categories", LANES)
    code_relevance: Floats = floats("categories", fill=1.0)

    # centroids.py
    centroid: Floats = floats("centroid_chunks", "features", LANES, fill=FIRST_VALUE)
    centroid_mass: Floats = floats("centroid_sets", CENTROID_CHUNKS * LANES)
    centroid_vacant: Floats = floats("centroid_sets", CENTROID_CHUNKS * LANES, fill=FAR)
    centroids_used: Ints = ints("centroid_sets")
    centroid_spread: Floats = floats("width", fill=0.2)  # as a share of the feature's variance

    # additive.py
    curve: Floats = floats("curves", KNOTS, "class_lanes")
    coefficient: Floats = floats("curves", "class_lanes")
    intercept: Floats = floats("class_lanes")

    # priors.py
    frequency: Floats = floats("class_lanes")
    recency: Floats = floats("class_lanes")
    last_share: Floats = floats("class_lanes")  # of the rows, when the class last came
    rows_missed: Floats = floats("class_lanes")  # that it would have had since, at that share


class Statistics(Arena):
    """What only learning and smoothing read."""

    rows: int = ints()

    # timing.py
    latest: float = floats()
    ticks: float = floats()  # how often the time has advanced
    last_gap: float = floats()  # not yet counted in the pace, since it may prove wrong
    rows_last_tick: float = floats()
    typical_gap: float = floats()
    longest_gap: float = floats()
    rows_per_tick: float = floats(fill=1.0)
    rows_this_tick: float = floats()
    strays: int = ints()
    last_stray: float = floats()

    # scaling.py
    sightings: Floats = floats("width")
    presence: Floats = floats("width")

    # outliers.py
    changes: Ints = ints("width")
    recent_values: Floats = floats("width", LANES)  # raw, and halved
    reach: Floats = floats("width")
    recent_reach: Floats = floats("width")
    fence: Floats = floats("width", fill=FIRST_FENCE)
    last_jump: Floats = floats("width")
    restart: Ints = ints("width")
    must_restart: int = ints()
    level: Floats = floats("classes", "width", fill=FIRST_VALUE)
    streak: Ints = ints("classes", "width")
    last_outlier: Floats = floats("classes", "width")
    class_weight: Floats = floats("classes")
    class_sightings: Floats = floats("classes", "width")

    # filters.py; the diagonal of `between_classes` is not used, see Beliefs.mean_var
    between_classes: Floats = floats("sharing_classes", "class_lanes")
    recent_error: Floats = floats("members", "width")  # mean square of the innovations

    # covariances.py; row i holds its block's columns, and only those from i's chunk on count
    scatter: Floats = floats("factors", "width", "block")
    scatter_weight: Floats = floats("factors", "width")
    must_refresh: int = ints()
    updates: Ints = ints("owners")
    updates_at_refresh: Ints = ints("owners")
    rows_at_refresh: Ints = ints("owners")

    # neighbours.py, centroids.py, additive.py
    next_chunk: int = ints()
    open_chunk: Ints = ints("classes")
    open_slots: Ints = ints("classes")
    centroid_rows: float = floats()
    squared_errors: float = floats()

    # entries.py and categories.py; the axis of 2 is the lasting expert and the recent one
    entry_key: Ints = ints("slots")  # 0 where vacant
    entry_uses: Ints = ints("slots")
    entry_row: Ints = ints("slots")  # when it was last learned
    entry_mean: Floats = floats("slots", 2, "classes")
    entry_certainty: Floats = floats("slots", 2, "classes")
    entries_lost: int = ints()  # since the table last grew
    must_grow: int = ints()
    rows_with_gaps: int = ints()

    # pooling.py
    weights: Floats = floats(2, BY_EXPERT)
    weight_cov: Floats = floats(2, BY_EXPERT, BY_EXPERT)
    frozen_rows: int = ints()  # learned since the older copy of the beliefs was made
    frozen_steps: float = floats()

    # smoothing.py; a ring of the filters' last updates, from which they can be run backwards
    journal_position: Floats = floats("journal")
    journal_steps: Floats = floats("journal")
    journal_class: Ints = ints("journal")
    journal_mean: Floats = floats("journal", "members", "width", fill=FIRST_VALUE)  # before the row
    journal_innovation: Floats = floats("journal", "members", "width")
    journal_gain: Floats = floats("journal", "members", "class_lanes")
    journal_slope_gain: Floats = floats("journal", "members")
    journal_variance: Floats = floats("journal", "members")  # infinite at a class's first row


class Scratch(Arena):
    """The working of the row at hand. Learning reuses it when that row has just been scored."""

    is_scored: int = ints()
    scored_raw: Floats = floats("columns")
    scored_ahead: float = floats()

    row: Floats = floats("width")
    unclipped: Floats = floats("width")
    usable: Floats = floats("width")  # 1 where observed and not constant so far
    missing: Floats = floats("width")  # 1 where unobserved and not constant so far
    usable_count: int = ints()
    missing_count: int = ints()
    present: Floats = floats("width")
    least_gain: Floats = floats("width")

    residual: Floats = floats("members", "classes", "width")
    inflation: Floats = floats("members", "class_lanes", fill=1.0)  # 1 + the centroid's variance
    pooled_distance: Floats = floats("members", "class_lanes")
    own_distance: Floats = floats("class_lanes")
    own_log_det: Floats = floats("class_lanes")
    whitened: Floats = floats("block")
    gap_column: Ints = ints("block")
    gap_values: Floats = floats("block")
    upper: Floats = floats("block", "block_stride")
    inverse: Floats = floats("block", "block_stride")
    pooled_scale: Floats = floats("width")
    own_scale: Floats = floats("width")
    diagonal: Floats = floats("width")
    counted: Floats = floats("width")
    kept: Floats = floats("width")
    added: Floats = floats("width")

    metric: Floats = floats("width")
    distance: Floats = floats("memory_chunks", LANES)
    vote: Floats = floats("memory_chunks", LANES)
    bandwidth: float = floats()
    all_votes: float = floats()
    class_votes: Floats = floats("classes", LANES)
    force_chunk: Ints = ints("memory_chunks")  # those of the chunks that have a say
    vote_share: Floats = floats("class_lanes")
    relevance_gradient: Floats = floats("features", LANES)
    centroid_metric: Floats = floats("width")
    centroid_distance: Floats = floats("centroid_sets", CENTROID_CHUNKS * LANES)
    nearest_centroid: Floats = floats("class_lanes")
    centroid_density: Floats = floats("class_lanes", fill=1.0)
    knot: Ints = ints("width")
    past_knot: Floats = floats("width")
    standardised: Floats = floats("width")

    code: Floats = floats("categories")  # 0 where missing
    code_uses: Ints = ints("categories")  # 0 where missing or unseen
    terms: int = ints()
    recent_terms: int = ints()
    term_key: Ints = ints("terms")
    term_slot: Ints = ints("terms")
    term_value: Floats = floats("terms")
    term_variance: Floats = floats(2, "classes")

    scores: Floats = floats(EXPERT_LANES, "class_lanes")
    opinions: Floats = floats(EXPERT_LANES, "class_lanes")
    blend: Floats = floats(EXPERT_LANES)
    gradient: Floats = floats(EXPERT_LANES)
    shift: Floats = floats(EXPERT_LANES)
    errors: Floats = floats("class_lanes")
    proba: Floats = floats("class_lanes")

    # Filled by the tracker for a query about the past.
    past_mean: Floats = floats("members", "classes", "width")
    past_recency: Floats = floats("class_lanes")
