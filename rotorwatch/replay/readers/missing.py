"""What spreadsheets and historians write in place of a value."""

import re

_MISSING = re.compile(
    r"|nan|na|n/a|null|none|--?|missing|#[a-z/0]+[!?]?|"
    # The PI System's digital states, and its errors, which have a number.
    r"bad(?:[ _-]?[a-z]+){0,2}|no[ _](?:data|sample|result|lab data|good data.*|events found.*)|i/o timeout|timeout|"
    r"scan (?:off|on|timeout)|(?:intf ?)?shut(?:down)?|pt created|configure|(?:comm|calc|unit|equip|i/o) \w+|"
    r"fail(?:ed)?|error|not connect(?:ed)?|(?:arc(?:hive)? )?off-?line|out of serv(?:ice)?|unavailable|doubtful|"
    r"(?:over|under) ?(?:range|flow(?:_st)?|[ul]cl)|inp outrange|invalid(?: \w+)?|set to bad|snapfix|substituted|"
    r"(?:dcs|coercion) failed|access ?denied|filtered|stale|tag not found|"
    r"wrong type|future data unsupported|questionable|\[-\d+\] .*",
    re.IGNORECASE,
)


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))
