"""Every finding's code, with its category and what to do about it. A released code stays."""

from cvc_torch.exceptions import CorrectionWarning, DisagreementWarning, FitWarning

_NOTE = None
_LOWER_THE_RATE = "Lower the learning rate, or scale the inputs and labels."
_NOT_CV_C = "Report the estimate, and not CV_c."
_WITHOUT_TWINS = "Twins train on simulated labels; pass pairs=0 to fit none."

CODES: dict[str, tuple[type[CorrectionWarning] | None, str]] = {
    # The arguments
    "index_mismatch": (
        CorrectionWarning,
        "Put them in one order with .loc, or pass arrays if they are in one.",
    ),
    "split_ids": (
        CorrectionWarning,
        "Write each id in one way, or if they do differ, pass integer codes.",
    ),
    "missing_id": (
        CorrectionWarning,
        "Fill it in or drop its rows, or if it is a name, pass integer codes.",
    ),
    "members_of_one_set": (
        CorrectionWarning,
        "Test on pairs of members that no training row has on either side. If the two sets are "
        "unrelated, give each its own prefix.",
    ),
    "unknown_direction": (
        _NOTE,
        "Pass it as Metric(name, function, higher_is_better=True or False).",
    ),
    # The effects
    "all_shared": (_NOTE, ""),
    "one_row_clusters": (_NOTE, ""),
    "one_row_regions": (FitWarning, "Use larger regions; with lonlat=True, block_size is in km."),
    "slope_centred": (_NOTE, ""),
    "slope_off_centre": (_NOTE, "Unless they do, centre it."),
    "periods": (_NOTE, ""),
    "short_series": (
        CorrectionWarning,
        "Use a longer series, or give the model what drives the slow changes.",
    ),
    "dates_as_numbers": (CorrectionWarning, "Convert them with pd.to_datetime(time, format=...)."),
    "target_distances": (_NOTE, ""),
    "targets_among_data": (_NOTE, ""),
    "targets_nearer": (_NOTE, ""),
    "targets_too_far": (
        CorrectionWarning,
        "Leave the farthest out of the map, or collect data near them; plot_map() shows the "
        "distances.",
    ),
    "folds_too_far": (
        CorrectionWarning,
        "If cv holds whole areas out, use random folds, such as cv=10; if another effect does, "
        "check that the targets will be new to it.",
    ),
    # The folds
    "no_leak": (_NOTE, ""),
    "shared_units_held_out": (
        CorrectionWarning,
        "Use random folds, such as cv=10, or pass shared=False.",
    ),
    "trains_on_the_future": (
        CorrectionWarning,
        "Sort the rows by time, oldest first, before cutting the folds.",
    ),
    "deliberate_folds": (_NOTE, ""),
    "no_blocked_folds": (_NOTE, ""),
    "small_blocked_folds": (_NOTE, ""),
    "unseen_class": (CorrectionWarning, "Merge such classes, or collect them from more clusters."),
    "folds_rebalanced": (_NOTE, ""),
    "folds_lean": (_NOTE, ""),
    # A budget of fits
    "withheld_rows": (_NOTE, ""),
    "some_rows_tested": (_NOTE, ""),
    "folds_not_revised": (_NOTE, "Raise max_fits to fit them."),
    # What the interval rests on
    "few_units": (_NOTE, ""),
    "rare_class": (_NOTE, ""),
    "long_tail": (_NOTE, "An error on a log scale would be steadier."),
    # The learner
    "random_items": (
        FitWarning,
        "Give X its evaluation transform, and augment the training rows alone with augment=.",
    ),
    "same_net": (FitWarning, "Build a new one at each call."),
    "trained_module": (FitWarning, "Pass a new module."),
    "own_training_step": (
        FitWarning,
        "To train it as it is written, use cvc_torch.lightning.LightningLearner.",
    ),
    "margins_as_logits": (
        FitWarning,
        "Wrap it in CalibratedClassifierCV, or keep to metrics such as accuracy.",
    ),
    "misplaced_split": (
        FitWarning,
        "If they are rows of X, put its last row in a split; or use a splitter such as GroupKFold.",
    ),
    "ignores_labels": (
        FitWarning,
        "Train from scratch on the labels that each fit is given; for a model that is already "
        "trained, use score() on new rows.",
    ),
    # Single fits. Trouble with only a few blocked fits or twins is a note.
    "not_finite": (FitWarning, _LOWER_THE_RATE),
    "raised": (FitWarning, _WITHOUT_TWINS),
    "loss_rose": (FitWarning, _LOWER_THE_RATE),
    "far_scores": (FitWarning, _LOWER_THE_RATE),
    "saturated": (
        FitWarning,
        "Smooth or calibrate its predictions, or use a metric such as the AUC.",
    ),
    "not_converged": (FitWarning, "Allow the learner more iterations, or scale the inputs."),
    "separated": (FitWarning, "Use fewer features, or a regularised learner."),
    "unbounded_variance": (
        FitWarning,
        "Use a learner without effects, such as a logistic regression.",
    ),
    "one_label": (FitWarning, "Use more folds, or stratified ones."),
    "absent_class": (FitWarning, "Merge rare classes to avoid this."),
    "own_rule": (FitWarning, "Give the rule as a Metric of the probabilities."),
    "means_as_scores": (
        FitWarning,
        "If so, every number is wrong: let fit_predict return logits or log rates, as "
        "problem.family.clipped_score(means) does.",
    ),
    "already_trained": (FitWarning, ""),
    "fit_trouble": (FitWarning, ""),
    # The generator and the twins
    "generator_trouble": (FitWarning, _NOT_CV_C),
    "generator_lacks_offset": (
        FitWarning,
        "They must include it, as in Generator(scores + offset, variances).",
    ),
    "row_noise": (
        FitWarning,
        "Report the estimate. Such counts are modelled with family='poisson' and built-in "
        "effects that have no given variance.",
    ),
    "shared_variance": (_NOTE, ""),
    "zero_variance": (_NOTE, ""),
    "nothing_to_correct": (CorrectionWarning, ""),
    "features_unused": (_NOTE, ""),
    "look_alikes": (_NOTE, ""),
    "constant_labels": (_NOTE, ""),
    "no_twins": (_NOTE, ""),
    "twins_failed": (FitWarning, _WITHOUT_TWINS),
    "undefined_on_twins": (_NOTE, ""),
    "folds_without_pairs": (_NOTE, ""),
    "partial_method": (_NOTE, ""),
    # CV_c against blocked and forward-only folds
    "model_undershoots": (_NOTE, ""),
    "model_overshoots": (_NOTE, ""),
    "given_model_disagrees": (
        DisagreementWarning,
        "Check the variances or the generator that you gave, or leave them to be fitted.",
    ),
    "unexplained_leak": (
        DisagreementWarning,
        "If rows are also linked across their clusters, as by a site or a day, add that effect. "
        "Report the estimate, and not CV_c.",
    ),
    "erratic_twins": (DisagreementWarning, _NOT_CV_C),
    "drift": (
        CorrectionWarning,
        "Look for what changes over time, and give the model features that follow it.",
    ),
    "possible_drift": (_NOTE, ""),
    # The jobs of a plan
    "more_jobs": (CorrectionWarning, "Run plan.pending again."),
    "refused_file": (CorrectionWarning, "Correct the file, or run the job again."),
    "resubmitted": (
        CorrectionWarning,
        "To use later ones, submit them with replace=True, or leave them in predictions.csv and "
        "rename the job's folder 'accepted'.",
    ),
    "planned_from_replaced": (
        CorrectionWarning,
        "If the first ones were wrong, plan in a new folder.",
    ),
    "copied_predictions": (FitWarning, "Check that each job submits its own."),
    "twins_on_real_labels": (
        FitWarning,
        "Train on job.labels or the labels in train.csv, and replace those jobs' predictions.",
    ),
    # The predictions of a trained model
    "clipped_predictions": (CorrectionWarning, "Pass probabilities or scores, not classes."),
    "trained_on_test_units": (CorrectionWarning, "Leave those rows out, or use cross_validate."),
    "folds_leak": (
        CorrectionWarning,
        "Train again on folds from BlockedKFold, or use cross_validate. If the models did leave "
        "those rows out, pass folds as (train, test) pairs.",
    ),
    "shared_units_unseen": (
        CorrectionWarning,
        "Test on the units that it was trained on, or pass shared=False.",
    ),
}
