"""Regular expressions that run in linear time, whatever the pattern and the text."""

import re
from functools import lru_cache
from typing import cast


@lru_cache(maxsize=1024)
def compile_pattern(pattern: str) -> re.Pattern[str]:
    """Compile with RE2, whose patterns have the interface of `re`. Raises ValueError."""
    import re2  # on first use: most contracts have no pattern

    options = re2.Options()
    options.log_errors = False
    try:
        return cast(re.Pattern[str], re2.compile(pattern, options))
    except re2.error as error:
        (cause,) = error.args
        raise ValueError(cause.decode(errors="replace") if isinstance(cause, bytes) else cause) from None
