"""Which code page a text file is in, where it is not Unicode and so does not say."""

import locale
import re

_CODE_PAGES = ("cp1252", "cp850", "cp932", "gbk", "cp949", "cp950", "cp1253")
_TWO_BYTE = ("cp932", "gbk", "cp949", "cp950")
_MICRO_UNIT = re.compile(r"[\d\s(\[][\u00b5\u03bc][ms]\b")
_COMMENT_OR_STRING = re.compile(r"""("[^"\n]*"|'[^'\n]*')|#.*""")
# Signs of Western text: a unit's micro, a degree or a square after a number, and punctuation between words.
_SIGNS = re.compile(
    r"(?<![^\W\d_])[\u00b5\u03bc](?=[ms]\b)|(?<=[\w ])[°²³](?![^\x00-\x7f])"
    r"|(?<![^\x00-\x7f])[\u00a0±×–—\u2018\u2019“”„«»…€àéèØ](?![^\x00-\x7f])"
)
_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
_LATIN_WORD = re.compile(r"(?=.*[A-Za-z])(?!.*[^\x00-\x7f]{3})[A-Za-zÀ-ÖØ-öø-ÿœ]+")


def decode_legacy(content: bytes) -> tuple[str, bool]:
    """The text, and whether its words outside `#` comments can be relied on. Its numbers always can."""
    # The one sign outside ASCII that changes a value is the micro of a unit.
    readings = {page: content.decode(page, "replace") for page in _CODE_PAGES}
    page = next((page for page, text in readings.items() if _MICRO_UNIT.search(text)), "cp1252")
    if (page in _TWO_BYTE and "\ufffd" not in readings[page]) or _is_western(readings[page]):
        return readings[page], True
    # A file that is not Western was most likely typed on this computer.
    own = locale.getencoding().lower()
    if re.fullmatch(r"cp(?!1252|65001)\d{3,4}", own) and "\ufffd" not in (
        text := content.decode(own, "replace")
    ):
        return text, True
    return readings[page], False


def _is_western(text: str) -> bool:
    """Western words have a few accents among plain letters. Any other script reads as runs of them."""
    values = _SIGNS.sub(" ", _COMMENT_OR_STRING.sub(lambda match: match[1] or "", text))
    return all(
        _LATIN_WORD.fullmatch(word) and (word.isupper() or not re.search("[À-Þ]", word[1:]))
        for word in _WORD.findall(values)
    )
