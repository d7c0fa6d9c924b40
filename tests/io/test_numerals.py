"""Numbers are written by Python's own formatting, and must come back as Decimal reads them."""

import math
from decimal import Decimal

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_pjsb.io.columns import TEXT, convert_columns
from bayes_pjsb.io.numerals import parse_number
from bayes_pjsb.io.options import Options

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
# A decimal mark, and a mark between groups of digits.
STYLES = st.sampled_from(
    [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "), (",", "\u202f")]
)
AMOUNTS = st.builds(
    lambda digits, places: Decimal(digits).scaleb(-places), st.integers(-(10**20), 10**20), st.integers(0, 8)
)
PIECES = [*"0123456789.,+-eE%$€ '−２_x", "000", "inf", "Infinity", "nan", "(1)"]
NEARLY_NUMBERS = st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join)


def written(amount, style):
    return f"{amount:,f}".translate({ord("."): style[0], ord(","): style[1]})


@seeded
@given(st.floats(allow_nan=False), st.sampled_from(".,"), st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}"]))
def test_a_float_comes_back_to_the_last_bit(value, mark, form):
    assert float(parse_number(form.format(value).replace(".", mark), mark).value) == value


@seeded
@given(AMOUNTS, STYLES, st.sampled_from([("{}", ""), ("${}", "$"), ("{} €", "€")]))
def test_grouping_and_currency_leave_the_value_alone(amount, style, form):
    exact = int(amount) if amount.as_tuple().exponent == 0 else float(amount)
    assert parse_number(form[0].format(written(amount, style)), style[0]) == (exact, form[1])


@seeded
@given(AMOUNTS, STYLES)
def test_a_percentage_is_the_float_nearest_to_its_hundredth(amount, style):
    assert parse_number(written(amount, style) + "%", style[0]) == (float(amount / 100), "%")


@seeded
@given(st.integers(1, 999), st.text("0123456789", min_size=1, max_size=6))
def test_only_three_digits_after_a_comma_can_be_a_group(whole, rest):
    grouped = parse_number(f"{whole},{rest}", ".")
    assert grouped == ((int(f"{whole}{rest}"), "") if len(rest) == 3 else None)


@settings(seeded, max_examples=600)
@given(NEARLY_NUMBERS)
def test_a_cell_far_down_a_column_of_plain_numbers_is_read_as_the_parser_reads_it(text):
    cells = pd.DataFrame({"x": ["0.5"] * 201 + [text]}, dtype=TEXT)
    found = convert_columns(cells, "file", Options(), ",")["x"].iloc[-1] if "," not in text else text
    number = parse_number(text, ".")
    if isinstance(found, float) and not math.isnan(found):
        assert found == number.value
    elif number and "," not in text:
        assert number.unit
