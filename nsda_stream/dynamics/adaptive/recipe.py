"""Which filters and experts a tracker runs."""

from typing import NamedTuple

MAX_MEMBERS = 4

# Each expert scores every class. These are their rows in the table of scores.
LDA = 0  # and one row for each further member
QDA = MAX_MEMBERS
NEIGHBOURS = 8
CENTROIDS = 9
ADDITIVE = 10
LINEAR = 11
NETWORK = 12
CONTRASTS = 13
FREQUENCY = 14
RECENCY = 15
LASTING_CATEGORIES = 16  # last, so that streams without them work on fewer lanes
RECENT_CATEGORIES = 17
EXPERTS = 18
PRIORS = (FREQUENCY, RECENCY)

EXPERT_NAMES = {
    NEIGHBOURS: "neighbours",
    CENTROIDS: "centroids",
    ADDITIVE: "additive",
    LINEAR: "linear",
    NETWORK: "network",
    CONTRASTS: "contrasts",
    FREQUENCY: "frequency",
    RECENCY: "recency",
}
# No recipe lists these. They run where rows have codes, or often have gaps.
CATEGORY_EXPERTS = {
    LASTING_CATEGORIES: "lasting categories",
    RECENT_CATEGORIES: "recent categories",
}


class Member(NamedTuple):
    """One Kalman filter. Its drift variances are a row's, as multiples of the sample noise."""

    name: str
    shared_drift: float
    """Moves every class at once. A member has this or `slope_drift`, never both."""
    own_drift: float
    slope_drift: float
    memory: float
    """Of its covariances, in rows."""
    robust: bool
    """Whether a far row moves it less, as an outlier should; the others take it for a jump."""
    quadratic: bool
    """Whether it has a QDA head under `discriminant="auto"`. Such members come first."""


class Recipe(NamedTuple):
    members: tuple[Member, ...]
    experts: frozenset[int]
    """Beside the members' heads."""
    heads: bool = True
    """Whether the members have a vote. Without one they still give the other parts their scale."""
    learns_horizon: bool = True
    learns_weights: bool = True
    follows: bool = True
    corrects_censoring: bool = True


def expert_names(recipe: Recipe) -> dict[int, str]:
    """By index, the name of each expert that `recipe` could run. Snapshots hold these names."""
    heads = {
        head + index: f"{member.name} {kind}"
        for head, kind in ((LDA, "lda"), (QDA, "qda"))
        for index, member in enumerate(recipe.members)
    }
    return heads | EXPERT_NAMES | CATEGORY_EXPERTS


FULL = Recipe(
    (
        Member("steady", 0.0, 1e-6, 0.0, 3000, robust=False, quadratic=True),
        Member("trend", 0.0, 3e-5, 3e-8, 500, robust=False, quadratic=True),
        Member("shared", 0.1, 1e-3, 0.0, 100, robust=True, quadratic=False),
        Member("jumpy", 0.0, 0.1, 0.0, 300, robust=False, quadratic=False),
    ),
    frozenset(EXPERT_NAMES),
)

SINGLE_FILTER = Recipe(
    (Member("single", 3e-3, 1e-3, 0.0, 300, robust=False, quadratic=False),),
    frozenset({FREQUENCY, RECENCY}),
    learns_horizon=False,
    follows=False,
)
