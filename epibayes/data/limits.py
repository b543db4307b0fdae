"""How much is read, and how far it is forecast. Every limit lies well above real use."""

from epibayes.errors import DataError

MAX_FILE_BYTES = 2_000_000_000
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked
MAX_WORKBOOK_CELLS = 20_000_000
MAX_JSON_BYTES = 250_000_000  # its values take ten times that as Python objects
MAX_JSON_CELLS = 50_000_000  # records times fields, those left out included
MAX_CELLS = 500_000_000
MAX_COLUMNS = 60_000
MAX_GRID_CELLS = 200_000_000  # regions times dates, blanks included
MAX_SPAN_YEARS = 150
MAX_INTERVALS_AHEAD = 3660
FIRST_YEAR, LAST_YEAR = 1678, 2261  # what a pandas timestamp in nanoseconds can hold

# Tables shrink 5 to 50 times. A file that swells far more is refused before it fills the memory.
MAX_SWELLING = 200
ALWAYS_UNPACKED_BYTES = 250_000_000


def unpacked_limit(packed_bytes: int) -> int:
    """Return the most bytes that a packed file of this size may unpack to."""
    return min(MAX_FILE_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_SWELLING * packed_bytes))


def workbook_memory(unpacked_bytes: int) -> int:
    """Return the most bytes that calamine may take: room for the largest sheet, and the file."""
    return 200_000_000 + 64 * MAX_WORKBOOK_CELLS + 12 * unpacked_bytes


def workbook_seconds(unpacked_bytes: int) -> int:
    """Return the time after which calamine is taken to be in an endless loop."""
    return 60 + unpacked_bytes // 200_000


def check_limit(name: str, amount: int, limit: int, unit: str) -> None:
    """Refuse the source called `name` if `amount` is past `limit`."""
    if amount > limit:
        raise DataError(
            f"{name} is too large: it has more than the limit of {limit:,} {unit}. "
            "Cut it down to the rows and columns that are needed."
        )
