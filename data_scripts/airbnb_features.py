"""The target and the features of an Inside Airbnb listing."""

import csv
import difflib
import json
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvc_torch.tables import Table
from data_scripts.command import DataError

# Only listed columns become features: names and descriptions may quote the amenities.
_NUMBERS = (
    *("accommodates", "bathrooms", "bedrooms", "beds", "guests_included"),
    *("price", "security_deposit", "cleaning_fee", "extra_people"),
    *("minimum_nights", "maximum_nights", "availability_30", "availability_90", "availability_365"),
    *("number_of_reviews", "number_of_reviews_ltm", "reviews_per_month", "review_scores_rating"),
    *("review_scores_accuracy", "review_scores_cleanliness", "review_scores_checkin"),
    *("review_scores_communication", "review_scores_location", "review_scores_value"),
    *("host_response_rate", "host_acceptance_rate", "calculated_host_listings_count"),
)
_FLAGS = ("host_is_superhost", "host_identity_verified", "instant_bookable")
CATEGORIES = ("room_type", "property_type", "host_response_time", "cancellation_policy")
_AGES = {"host_since": "days_as_host", "first_review": "days_since_first_review"}
# An amenity gets a column of its own if this share of listings has it.
_MIN_SHARE = 0.05


def slug(name: str) -> str:
    """Turn an amenity into a column name: "Hot water" into hot_water."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def read_amenities(table: Table) -> list[set[str] | None]:
    """Return each listing's amenities as slugs, or None where the cell is empty."""
    listings: list[set[str] | None] = []
    for line, cell in zip(table.lines, table.text("amenities"), strict=True):
        try:
            names = {slug(name) for name in _split_amenities(cell)} if cell else None
        except (ValueError, csv.Error):
            raise DataError(
                f'line {line}: amenities must be like ["TV", "Wifi"] or {{TV,Wifi}}, '
                f"got {cell[:40]!r}"
            ) from None
        listings.append(names and {n for n in names if n and "translation_missing" not in n})
    return listings


def _split_amenities(cell: str) -> list[str]:
    if cell.startswith("{") and cell.endswith("}"):
        return next(csv.reader([cell[1:-1]], escapechar="\\", skipinitialspace=True, strict=True))
    names = json.loads(cell)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(cell)
    return names


def amenity_columns(listings: Sequence[set[str]], amenity: str) -> tuple[list[int], pd.DataFrame]:
    """Return who has `amenity`, and features made only of the amenities unrelated to it."""
    target = slug(amenity)
    counts = Counter(name for names in listings for name in names)
    if target not in counts:
        near = difflib.get_close_matches(target, counts) or [n for n, _ in counts.most_common(5)]
        hint = ", ".join(name.replace("_", " ") for name in near)
        raise DataError(f"no listing has the amenity {amenity!r}; some have: {hint}")
    if counts[target] == len(listings):
        raise DataError(f"every listing has the amenity {amenity!r}; choose another --amenity")
    # "Cable TV" gives "TV" away and the reverse, and a count of all amenities includes the target.
    others = {name for name in counts if target not in name and name not in target}
    features = {"other_amenities": [len(names & others) for names in listings]}
    for name in sorted(others):
        if counts[name] >= _MIN_SHARE * len(listings):
            features[f"amenity_{name}"] = [int(name in names) for names in listings]
    return [int(target in names) for names in listings], pd.DataFrame(features)


def listing_columns(table: Table) -> pd.DataFrame:
    """Return the features other than amenities that this edition of the file has."""
    frame = pd.DataFrame(
        {name: table.numbers(name) for name in _NUMBERS if name in table}
        | {name: table.labels(name) for name in _FLAGS if name in table},
        index=range(len(table)),
    )
    if "price" in frame:  # Zero stands for a price that was not shown.
        frame["price"] = frame["price"].where(frame["price"] > 0)
    if "bathrooms_text" in table:
        described = pd.Series([_bathrooms(cell) for cell in table.text("bathrooms_text")])
        frame["bathrooms"] = frame.get("bathrooms", described).fillna(described)
    for since, name in _AGES.items():
        if since in table and "last_scraped" in table:
            frame[name] = (_dates(table, "last_scraped") - _dates(table, since)).dt.days
    for name in CATEGORIES:
        if name in table:  # As slugs, categories cannot become formulas in a spreadsheet.
            frame[name] = [None if c in ("", "N/A") else slug(c) for c in table.text(name)]
    return frame


def _bathrooms(text: str) -> float:
    if number := re.match(r"\d+(\.\d+)?", text):
        return float(number[0])
    return 0.5 if "half" in text.lower() else np.nan


def _dates(table: Table, name: str) -> pd.Series:
    cells = pd.Series(table.text(name), dtype=object)
    dates = pd.to_datetime(cells, format="%Y-%m-%d", errors="coerce")
    if (bad := np.flatnonzero(dates.isna() & ~cells.isin(["", "NA", "N/A"]))).size:
        raise DataError(
            f"column {name!r}, line {table.lines[bad[0]]}: {cells[bad[0]][:40]!r} is not a date "
            "like 2021-07-14; use the file as published, not one saved by a spreadsheet"
        )
    return dates
