"""The constants that were chosen by judgement or by simulation, each with its reason.

A change to one of them changes estimates, intervals or findings. `docs/accuracy.md` says on which
designs they were fixed, and on which others a change is to be reported. Limits on memory and time,
and numerical tolerances, stay beside their code.
"""

# ---- The estimate: how CV_c and blocked CV are weighed

# A generator misses the bias by about this share of w.
MODEL_ERROR = 0.5
# A method that recovers only part of the bias misses it by this share.
PARTIAL_ERROR = 1.0
# Training on a share r of the rows multiplies the gap by about 1 + SIZE_EFFECT · (1/r − 1).
SIZE_EFFECT = 0.5
# The error of that factor is SIZE_EFFECT_ERROR · (1 − r).
SIZE_EFFECT_ERROR = 2.0

# ---- The interval

# The units' errors are not independent, as each trains the models that test the others. That adds
# at most half of the variance to a squared error, and all of it to a difference of like learners.
SHARED_TRAINING, SHARED_TRAINING_PAIRED = 1.5, 2.0
# In theory the variance grows by the skew for each standard error along the tail. But a sample
# shows less skew than it has, and the more so the heavier the tail of its rows' errors is.
GROWTH_PER_SKEW, MOST_GROWTH = 2.0, 1.5
# A symmetric sample of a few dozen units has up to this much by chance.
CHANCE_SKEW = 0.15
# The variance, in rows, of a count of predictions that came out as 0.
EMPTY_CELL_VARIANCE = 0.25
# `score` has no folds, but an effect that chooses its own units should make this many.
FEWEST_SCORED_UNITS = 5

# ---- The best of several learners

# A learner is chosen this share of the way from the data to a bootstrap sample. The choice then has
# 1.25 times the real one's variance, not twice. A shorter step would make the result noisier.
SELECTION_STEP = 0.5
# Shared training rows add to the winner's luck. Of 1 to 2, this factor left the least bias. The
# intervals' factors are upper bounds, which would overcorrect.
SHARED_TRAINING_LUCK = 1.25
# A narrow win may be all luck or none, so the correction has this share of itself as its error.
LUCK_ERROR = 0.75
# With this many bootstrap samples, their own noise is a few hundredths of a standard error.
SELECTION_DRAWS = 4000
# More units are merged into this many, which still give a standard error to within 5%.
MOST_DRAWN_UNITS = 200
# The winner's luck is printed from this share of its standard error.
NOTABLE_LUCK = 0.1

# ---- Blocked folds

# Beyond this many folds, each trains on over 95% of the rows, and more would only cost fits.
MOST_BLOCKED_FOLDS = 20
# With this few units each one that training lacks counts, so they get three times the folds.
UNITS_FOR_MORE_FOLDS = 30
# Blocked folds are comparable with ordinary ones if they train on this share as many rows.
COMPARABLE_SHARE = 0.85
# With crossed effects, about this many cells are held out for each ordinary fold.
CELLS_PER_FOLD = 2.5
# Blocking inside the user's own folds aims to keep this share of their training rows.
KEPT_BY_BLOCKING = 0.8
# Of those folds' test rows, this share may be in folds that are too small to be blocked.
UNBLOCKED_SHARE = 0.1
# Random folds are mistaken for deliberate ones this often, which costs only some more fits.
RANDOM_FOLDS_LEVEL = 1e-3

# ---- A budget of fits

# The number of folds that people run anyway. A single fit holds out as much as one of these.
USUAL_FOLDS = 5
# Where ordinary folds do not fit, each blocked fit withholds the first share of its training rows,
# which hardly changes what it learns. To reach this many rows in all, it goes up to the second.
WITHHELD_SHARES, FEWEST_WITHHELD_ROWS = (0.05, 0.1), 100
# A grid for crossed effects is cut as for at least this many folds. A coarser one would train on
# a quarter of the rows.
FEWEST_GRID_FOLDS = 4

# ---- Balance: the same mean label in every fold's training rows

# A fold keeps this share of its training rows even if it still leans, as fewer would cost more.
KEPT_BY_BALANCING = 0.5
# A whole unit is left out if each of its rows does this share of the good that a chosen row would.
LEAST_GAIN_OF_A_UNIT = 0.5
# These leans lower the AUC by about 0.015 and 0.05.
NEGLIGIBLE_LEAN, HARMFUL_LEAN = 0.03, 0.1
# With the weight of over 100 units, only a harmful lean is worth fitting the folds again.
NEGLIGIBLE_SLOPE = 0.01

# ---- Time

# Across a gap of this many ranges, the correlation is 5%.
GAP_RANGES = 3
# The means of neighbouring periods of this many ranges have a correlation of 6%.
PERIOD_RANGES = 10
# As shares of the series. Gaps must leave most rows to train on, and periods must be several.
LONGEST_GAP, SHORTEST_PERIOD, LONGEST_PERIOD = 1 / 16, 1 / 60, 1 / 5
# With fewer distinct times, a gap would take most of the training rows.
FEWEST_TIMES = 8
# A range within this factor of the one in use is not worth new folds.
SAME_RANGE = 2.1
# Chance gains this much log-likelihood in about 3% of searches for a range.
CLEAR_GAIN = 2.5
# A slow part that is found by mistake costs more, so it has to gain more.
CLEAR_SLOW_GAIN = 4.0
# With more features than one to this many rows, a fit would explain the correlation away.
ROWS_PER_FEATURE = 25
# Forward-only folds test this last share of the rows, if they keep the second share of their
# training rows. Earlier ones would be worse merely for having so little to train on.
LATE_SHARE, LEAST_PAST_SHARE = 0.4, 0.5

# ---- Maps with targets

# Regions are the units of the interval. To be nearly independent they are few, they have several
# rows each on average, and only a small share of their rows lies next to another region.
FEWEST_REGIONS, MOST_REGIONS, ROWS_PER_REGION, ADJOINING_SHARE = 5, 32, 5, 0.1
# The penalties: for each share of targets that the folds would flatter, for each share of
# training rows lost, and for the reciprocal of the interval's degrees of freedom.
FLATTERY_PENALTY, LOST_ROWS_PENALTY, FEW_PIECES_PENALTY = 2.0, 0.3, 0.25
# Random folds, and then pieces of one size, are kept unless another layout costs this much less.
LAYOUT_MARGIN = 0.04
# One distance can stand for another that is up to this many times as long.
LIKE_DISTANCE = 1.5
# Folds are too near if more than this share of the targets has no test row to stand for it.
TOO_NEAR = 0.1
# Folds are too far if more than this share of the test rows stands for no target.
TOO_FAR = 0.25
# A target within this share of the data's spacing from a row is at that row's place.
SAME_PLACE = 0.01
# A user's folds need no correction once they go this share of the way from random to matched ones.
NEARLY_MATCHED = 0.85

# ---- The generator

# With an exact likelihood and this many clusters per coefficient, a variance is under 4% off.
AMPLE_CLUSTERS = 25
# Beyond this factor, the data say too little for an adjustment to be trusted.
MOST_ADJUSTMENT = 4.0
# The drawn counts must vary as much as the data do, to within this factor.
MOST_VARIANCE_MISFIT = 2.0
# The rows' own noise counts from this share of the effects' variance, and this z statistic.
LEAST_ROW_NOISE, ROW_NOISE_EVIDENCE = 0.1, 3.0
# A GLMM gives its effects all of the rates' variance; by chance, the moments may give only this.
LEAST_SHARE_OF_FIELDS = 0.75
# A kernel for look-alikes must pass a test over clusters at this level, as few may decide it.
LOOK_ALIKE_LEVEL = 0.05
# It must also have this z statistic over pairs, since the best of several lengths is taken.
LOOK_ALIKE_EVIDENCE = 3.5

# ---- The twins

# Up to this share of negative draws for amounts is raised to half the least real label, which
# lowers w by about the same share. Beyond it the twins are log-normal.
MOST_NEGATIVE_SHARE = 0.02
# A line through amounts may fall below 0, so a row's mean is at least this share of the mean label.
LEAST_MEAN_AMOUNT = 0.1
# An MC error is small if it is this share of the estimate's standard error.
MC_SHARE_OF_ERROR = 1 / 3
# It is also small at this share of w, as the generator errs by far more than that anyway.
MC_SHARE_OF_CORRECTION = 1 / 5
# The first round has enough pairs to show their own noise, and a quarter of the most.
FEWEST_PAIRS, FIRST_ROUND_DIVISOR = 3, 4
# Metrics that are not linear in the labels are averaged over this many sets of test labels.
LABEL_REDRAWS = 8
# A test row's leverage on a last layer is held to this many times the median, or to 1 if that
# is more. Otherwise one row on which a rare unit fires would decide w.
MOST_LEVERAGE = 10

# ---- When a finding is given

# The level of the checks against blocked and forward folds, whatever the intervals' own is.
CROSS_CHECK_LEVEL = 0.05
# Even with the right effects, a generator fitted from an imperfect learner misses by up to this
# share of the bias. Without the allowance, every large data set would set the warning off.
ALLOWED_MISS = 0.3
# CV_c is erratic if it is this many times further from blocked CV than CV or the interval's end is.
ERRATIC = 3
# With fewer effective units than these, in all or in a class, their spread is itself too rough.
FEW_UNITS, FEW_UNITS_OF_A_CLASS = 10, 5
# A series has about this many periods however short it is, and warns by itself if it is too short.
FEW_PERIODS = 5
# A loss has a long tail if it rests on fewer effective units than this, and than half of them all.
FEW_UNITS_OF_A_LOSS = 15
# Below this weight of the tail the errors may be normal, for which the interval holds.
HEAVY_TAIL = 1.25
# Unrelated columns have a few names in common, such as "other", or "low" and "high".
FEWEST_COMMON_NAMES, LEAST_COMMON_SHARE = 4, 0.1
# Unrelated codings are taken for one set at most this often.
ONE_SET_LEVEL = 1e-3
# A fit is taken to have diverged if it misses the labels' mean by this many times their range.
DIVERGED_RANGES = 10
# With more regions than this to a row, most hold one, and holding them out is next to random CV.
MOST_REGIONS_PER_ROW = 0.8
