"""What to do about a file that the system would not read or write."""

import errno

_HELD_ON_WINDOWS = (32, 33, 1224)  # a sharing violation, a lock, a mapped section
_CLOSE = "Close the program that has it open, such as a spreadsheet or a viewer."
# Windows also says "access denied" of a file that is open elsewhere.
_DENIED = "Close any program that has it open, or check its permissions and its folder's."
_HINTS = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space."),
    **dict.fromkeys((errno.EBUSY, errno.ETXTBSY), _CLOSE),
    **dict.fromkeys((errno.EACCES, errno.EPERM), _DENIED),
    errno.EROFS: "Choose a folder on a disk that can be written to.",
    errno.ENAMETOOLONG: "Use a shorter path.",
}


def hint_for(error: BaseException, otherwise: str) -> str:
    """What to do about the system's error code, or `otherwise` if it calls for nothing special."""
    if getattr(error, "winerror", None) in _HELD_ON_WINDOWS:
        return _CLOSE
    return _HINTS.get(getattr(error, "errno", None) or 0, otherwise)


def cannot_be(done: str, error: OSError, otherwise: str) -> str:
    """As in "cannot be read (Permission denied).", followed by the hint."""
    return f"cannot be {done} ({error.strerror or error}). {hint_for(error, otherwise)}"
