"""The tuning of the cell model, and the parts of it that `bench.ablate` can turn off."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CellMechanisms:
    skew_maps: bool = True
    skew_probe: bool = True  # there are no maps if the skew is in the far cells alone
    shifts: bool = True  # a density, on the recorded scale, for errors of a few standard deviations
    bumps: bool = True  # a column with a bump beyond its tail has its own share of those
    far_modes: bool = True  # a cluster far from its column's median makes the column discrete
    heavy_tails: bool = True
    heavy_rows: bool = True  # a row that is large throughout may have larger residuals
    clustered_errors: bool = True  # a row's further bad cells have a probability of their own
    imputing_without_maps: bool = True
    relations: bool = True
    groups: bool = True
    wide_residuals: bool = True
    named_faults: bool = True


@dataclass(frozen=True)
class CellSettings:
    """Sizes are in robust standard deviations of a column, unless a comment says otherwise."""

    # Used throughout
    few_cells: int = 3  # Fewer can share a value, or lie in a tail, by chance.
    many_cells: int = 6  # Fewer can share a fault, and so pass for a group, a mode or a drift.
    #: The share of bad cells before it is learned, which is the paper's. Exceptions to a rule that
    #: are more common than this are not put down to errors.
    usual_bad_share: float = 0.05
    significance: float = 3.0  # standard errors, which chance exceeds once in 700 times
    gross_size: float = 4.5  # Of normal values, one in 150,000 is further out.
    tight_share: float = (
        0.25  # of its spread, that is left of a column which others predict tightly
    )
    enough_rows: int = 1200  # give a scale to 3% and a share to 1%, and show a group of 1%
    em_steps: int = 8  # for the shares of a mixture, after which a count moves by under a cell

    # One column at a time
    #: A column is discrete if one value has this share of the rows, which puts a quartile and the
    #: median at one value or nearly so; or if it has no more values than a rating scale.
    modal_share: float = 0.4
    few_values: int = 5
    #: It is also discrete if abs(g) exceeds this, or if a cluster lies this far from its median:
    #: most of its values are then alike on the scale of the others, as from an idle sensor.
    most_skew: float = 2.5
    far_mode: float = 50.0
    idle_band: float = 10.0  # about such a column's median, within which cells count as its mode
    #: That cluster needs more of the rows than slipped decimal points plausibly reach; or fewer if
    #: y differs in its rows.
    mode_share: float = 0.07
    mode_share_given_y: float = 0.01
    skew_of_errors: float = 0.1  # the g that one-sided errors beyond the first shifts give a column
    #: A column gets a map if g exceeds that by this many standard errors, provided that some column
    #: does so by the second number, which chance does not reach in a table of normal columns.
    skew_evidence: tuple[float, float] = (2.0, 4.0)
    #: g is lowered to that of the 3% quantiles, as in a bounded column, but keeps this share.
    least_skew_kept: float = 0.3
    #: On the short side a map is linear from a knee, so that it has no pole. The knee is the second
    #: value if the column's 3% quantile lies where the map expects it, to within the third.
    knees: tuple[float, float, float] = (-1.5, -3.0, 0.3)
    #: The least standard deviation of log distance from a discrete column's mode. Without it, a
    #: value between or just past the levels would be flagged.
    least_log_sd: float = 0.35

    # Densities and priors
    #: The scale of a bad cell's Cauchy density. It is wide enough to cover faults of any size, and
    #: gives a cell of ordinary size little density.
    bad_scale: float = 5.0
    fewest_dof: float = 3.0  # With fewer, a good cell's tail is as heavy as that of the bad ones.
    least_width: float = 0.8  # that of a t with 3 degrees of freedom and the quartiles of a normal
    #: The median of a shifted cell's distance, and the standard deviation of its log. That covers 3
    #: to 9: a smaller error cannot be told from a good cell, and a larger one is found anyway.
    shift_size: tuple[float, float] = (5.0, 0.27)
    #: Their shares on the long and the short side at first, which the maps leave out. They are
    #: generous, since EM lowers a share that is too high, but does not find the errors it missed.
    first_shifts: tuple[float, float] = (0.035, 0.005)
    shift_odds: float = 1.2  # to one, that a flag needs if it rests on the shifts alone
    heap_share: float = 0.02  # of a column, that one far value must have to be taken for true
    first_bad_cells: float = 2.5  # in a row at most, before ε is learned, or all would get a flag
    #: The limits on ε. With no lower one, the model of a clean table could flag nothing new. The
    #: upper one is the share of a column past which errors pass for its shape.
    bad_shares: tuple[float, float] = (1e-3, 0.2)
    #: The false flags in a clean row that the odds give with no offset, in a real table.
    usual_false_alarms: float = 0.02
    #: The most that a row's size multiplies its cells' variances. Without a limit, two gross cells
    #: would pass for a row that is large throughout.
    most_inflation: float = 100.0

    # The search for a row's flags
    suspect_size: float = 3.0  # A larger cell starts out flagged, so that it cannot mask another.
    suspect_log_density: float = -7.0  # the same for a discrete cell: a normal's density at 3.5
    moves: int = 10  # Most rows need three. The few that need more than this are bad throughout.
    #: In a long row, each move examines so many of the known cells exactly, and flags one at most.
    examined_cells: int = 10
    diagnosed_cells: int = 4  # of those, the likeliest are then tested for named faults
    masking_inflation: float = 2.0  # from which a row is searched, however its cells look singly
    #: A row that is still this inflated is searched again under a model with this ridge, in which
    #: the nearly collinear neighbours of a bad cell are not blamed for it.
    unexplained_inflation: float = 10.0
    restart_ridge: float = 0.02

    # Learning
    #: The ridge on the scatter, pass by pass. A large one keeps an early, poor estimate from
    #: flagging good cells. It must then fall, or it swamps nearly collinear columns' variances.
    light_tail_ridges: tuple[float, ...] = (0.1, 0.05, 0.02, 0.005)
    heavy_tail_ridges: tuple[float, ...] = (1e-3, 1e-4, 1e-5, 1e-6)
    #: With this many rows, and as many for each column, the model's own error is negligible.
    sample_rows: int = 5000
    rows_per_column: int = 10
    detail_cells: int = 200_000  # at most give the tails, the shifts and the structure
    #: A table of this many cells stops early, once a pass changes no column's count of flags by
    #: more than this times √n. So many borderline cells move a variance by two standard errors.
    large_table: int = 10_000
    settled_flags: float = 0.25
    #: The ridge must also be under this share of each conditional variance, or it may hide errors
    #: that a smaller one would show. The passes with light tails need only find the gross ones.
    ridge_shares: tuple[float, float] = (0.15, 0.01)

    # Imputations
    #: With t for R² to this power, they may leave the range of the good cells by t / (1 - t) times
    #: its width; but not past an end that several cells share, or past 0.
    extension_power: int = 4
    most_extension: float = 4.0  # widths, since a row may lack the partner that gave that R²
    determined: float = 0.02  # In a wide table, one with a smaller error may leave the range.

    # Structure, which explains outlying cells
    wide_scales: tuple[float, ...] = (0.7, 0.25, 0.08, 0.025, 0.008)  # steps of three
    widest_edge: float = 2.0  # A scale needs a twentieth of its mass in that tail to be estimated.
    most_groups: int = 24  # that are tried. More are found in later passes, as these are learned.
    group_rate: float = 0.5  # of its rows have the outlying cell. Errors reach a fifth at most.
    group_evidence: float = 3.0  # in log likelihood, beyond the log of the cuts that were tried
    group_spread: float = 0.15  # of its mean residual, added to the spread that few rows understate
    group_ridge: float = 0.05  # keeps a discriminant from resting on nearly collinear columns
    #: A column trends if its correlation with the row number exceeds this. It may then go on for
    #: this many times its range, which is short of a decimal slip.
    trend: float = 0.8
    trend_reach: float = 3.0
    late: float = 0.8  # the mean of the other trending cells, from which a row is in the last fifth

    # Exact relations
    fewest_relation_rows: int = 10  # besides two for each column
    most_related: int = 200  # columns. In more, few rows are free of flags.
    trimmed_at: float = 6.0  # median residuals, or four standard deviations
    relation_steps: int = 4  # of trimming. Each cuts the median residual some tenfold.
    faint_break: float = 0.03  # A relation holds more tightly, and a smaller break is not flagged.
    relation_evidence: float = 15.0  # in log odds, which outweighs any prior
    #: A column stops at 0 if, within this distance of 0, it has this many cells above, and if
    #: negative cells are no more common than errors, both there and in all.
    near_zero: float = 1.0
    cells_near_zero: int = 20
    sign_evidence: float = 5.0  # in log odds. A true negative value is rarer than 1 in 150 there.

    # Named faults
    #: The prior counts of each named fault and of all others, so that one slip alone is doubted.
    prior_faults: tuple[float, float] = (0.05, 2.0)
    certainty: float = 0.9  # the probability from which a bad cell's fault is named and undone
    #: The most that a fault adds to the log odds of an ordinary cell. Where faults are common, a
    #: cell that is short by less is examined. So is the worse of two gross cells, always.
    fault_reach: float = 6.0
    zeros_as_codes: float = 0.02  # In a column with a larger share of zeros, 0 is a value.
    finest_step: float = 0.01  # bounds the density of a code in a column that is not rounded
    #: Whether a column is rounded is judged on this many rows, to this many digits, and to within
    #: this share of a step.
    rounding_rows: int = 200
    rounding_digits: int = 5
    rounding_slack: float = 1e-3

    # Explanations
    telling_columns: int = 4  # are kept in view for each, as a row may lack the best two
    telling_correlation: float = 0.2  # from which a column is named

    # New rows
    #: A cell is doubted if its mapped value is this much further out than any fitted one's. These
    #: log odds then flag it, unless it fits its row.
    doubted_step: float = 0.75
    doubted_odds: float = 8.0
    #: A cell whose log odds of being bad are under minus this (5%) is taken as good in a mean.
    doubtful_odds: float = 3.0

    #: A PyTorch module's slots and moves for each row: so many, and one more for so many columns.
    #: With 3% of the cells bad and 1% missing, under one row in a thousand needs more.
    #: A dirtier table gets slots for its mean count and this many Poisson standard deviations.
    batch_deviations: float = 4.0
    batch_slots: tuple[int, int] = (5, 12)
    batch_moves: tuple[int, int] = (4, 22)
    batch_dummies: int = 12  # further slots at most, since a missing label takes one for each dummy

    # Wide tables
    #: With fewer rows for each column, a cell's best partners predict it better than its whole row.
    rows_for_a_scatter: float = 2.5
    partners: int = 6  # More hardly improve a prediction, and let more bad cells into it.
    partner_ridge: float = 1e-3  # keeps the slopes of nearly equal partners near their mean
    wide_moves: int = 8  # Each flags one cell among a set of partners, and imputes again.
    wide_passes: int = 2  # of learning with heavy tails, after one with normal tails
    moves_a_pass: int = 3


SETTINGS = CellSettings()


@dataclass(frozen=True)
class LevelSettings:
    """For rows in units. A spread is a mean absolute distance, and a scale is a column's."""

    fewest_others: int = 2  # Of two values that disagree, nothing says which is bad.
    fewest_rows: int = 12  # with a level, to learn a model of the deviations from
    passes: int = 3  # of leaving out the suspect cells, and taking the levels again
    suspect: float = 5.0  # spreads from its level, which is four normal standard deviations
    most_suspect: float = 0.25  # of a unit's cells
    #: A column in which this share has one value, such as a dose of 0, has deviations of two
    #: kinds. So it is left to the table's model, unless it is fixed and has no such majority.
    heap_share: float = 0.25
    fewest_in_level: int = 8  # rows, for a further factor's level to move the cells' levels
    enough_in_level: int = 2000  # With more, only some of the units are read for that.
    mapped_size: float = 2.5  # In a skewed column, a flag needs a mapped deviation of this many sd.
    prior_rows: float = 2.0  # A unit's spread is shrunk as if it had so many more of the usual one.
    gross: float = 3.0  # scales. No distance counts for more in a column's mean distance,
    floor: float = 0.5  # of which every spread has at least this share.
    least: float = 1e-4  # scales, under which a difference is rounding
    to_variance: float = 1.57  # π / 2, from a normal's squared spread
    changing_share: float = 0.06  # A column is fixed if fewer cells differ from their units' value.
    trend_errors: float = 3.0  # standard errors, by which the order of a unit's rows must matter
    most_trend: float = 3.0  # times its unit's spread is that of a new row, if the trend is steep
    #: A move of under this many scales loses so much of its log odds for each factor of e; and
    #: those are never over the most, since real units have longer tails than any model of them.
    error_size: float = 1.2
    size_evidence: float = 5.0
    most_odds: float = 30.0


LEVELS = LevelSettings()
