"""Judging whether text that is not UTF-8 can safely be read as Windows-1252.

Nothing in a file marks that encoding, and almost any bytes decode in it. So the patterns here look
for byte sequences that would make unlikely words in Windows-1252, but not in another encoding.
"""

import codecs
import re
from collections.abc import Iterable

from pbranch.errors import brief

LIKELY = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "shift_jis", "gbk")
"""The encodings that the error message suggests when a file's encoding is in doubt."""

# The Latin letters and common signs of UTF-8, which suggest a file of mixed encodings.
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
# Western text has single accents among plain letters, and no quotation marks inside a word. The
# first five bytes are those that Windows-1252 lacks.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\x82-\x84\x86-\x89\x8b\x94\x9b][a-z]"
)
# Mac Roman has its small letters where Windows has signs and rare letters. Each pattern is
# followed by a word of Mac Roman that it finds.
_ODD_ON_WINDOWS = re.compile(
    rb"""
      [a-z][\x82\x83\x87-\x8c\x8e\x98\x9f\xc0-\xd6\xd8-\xde]            # Caf\x8e
    | [A-Z][\x8a\x8c\x8e\x9f][a-z]                                      # Z\x9frich
    | (?<![A-Za-z])(?:[\x80\x83\x86-\x89][a-z]{2} | \x8e[b-df-hj-tv-z]) # \x83cole
    | [A-Za-z][\x87-\x89\x8b\x91\x93-\x95\x98\x99\x9b\xa7\xbe\xbf][a-z] # Stra\xa7e
    | [a-z]\x91                                                         # Zo\x91
    | [B-DF-HJ-NP-TV-Zb-df-hj-np-tv-z][\x9a\x9e](?![aeiouy])            # K\x9aln
    | [a-z]\x9c(?![ui])                                                 # Per\x9c
    | [A-Za-z][\x96\x97][a-z]{1,2}\b | \b[A-Z][\x96\x97][a-z]           # Espa\x96a
    | [A-Za-z][a-km-tv-z]\x92(?!(?:[stdm]|ll|re|ve|clock|am|all|hui)\b)[a-z] # Garc\x92a
    """,
    re.VERBOSE,
)
# The reverse: the small letters and quotation marks of Windows, which make no word in Mac Roman.
_ODD_ON_MAC = re.compile(rb"[a-z][\xdf-\xfc]|[A-Z][\xe0-\xfc][a-z]|(?<![A-Za-z])[\x91\x93][A-Z]")
_WORD = re.compile(rb"[A-Za-z]{0,12}[\x80-\xff][A-Za-z\x80-\xff]{0,12}")
_FIRST_BYTE = re.compile(rb"[\x80-\xff]")


def is_doubtful(chunks: Iterable[bytes]) -> bool:
    """Return whether the text looks more like some other encoding than like Windows-1252."""
    odd_on_windows = odd_on_mac = False
    for chunk in chunks:
        if _NOT_WESTERN.search(chunk) or _UTF8_CHARACTER.search(chunk):
            return True
        if not (odd_on_mac or chunk.isascii()):
            odd_on_mac = bool(_ODD_ON_MAC.search(chunk))
            odd_on_windows = odd_on_windows or bool(_ODD_ON_WINDOWS.search(chunk))
    return odd_on_windows and not odd_on_mac


def example(chunks: Iterable[bytes], encoding: str) -> str:
    """Quote the first word that is not ASCII, as an encoding reads it."""
    for chunk in chunks:
        first = _FIRST_BYTE.search(chunk)
        if first and (word := _WORD.search(chunk, max(first.start() - 12, 0))):
            return brief(codecs.decode(word[0], encoding, "ignore"))
    return brief("")
