"""Locks between processes, which outlive neither a killed holder nor a waiter's patience.

The system's own lock is used where there is one. Some cluster file systems have none, and filelock
then leaves a marker that no other host may remove. So a holder also keeps changing a small file,
its pulse. Waiters watch it change, and need neither the holder's host nor its clock.
"""

import errno
import math
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

from filelock import FileLock

# In seconds.
_POLL = 0.1
_BEAT = 2.0
_SILENCE = 60.0  # a holder that is silent for this long is dead or suspended

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def exclusive(path: Path, *, wait: bool, limit: float = math.inf) -> Iterator[None]:
    """Hold a lock, or raise TimeoutError.

    With `wait`, a holder is waited for while it shows signs of life, for at most `limit` seconds.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    pulse = _Pulse(path.with_name(f"{path.name}.pulse"))
    deadline = time.monotonic() + limit
    with ExitStack() as stack:
        try:
            _try_flock(path.parent)
            lock = FileLock(path)
            _acquire_flock(lock, pulse, wait, deadline)
            stack.callback(lock.release)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            _acquire_pulse(pulse, wait, deadline)
        with pulse.beating():
            yield


class _Pulse:
    """A file that holds its owner's token and a count."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._token = uuid.uuid4().hex.encode()

    def read(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except OSError:
            return None

    def is_ours(self) -> bool:
        return (self.read() or b"").startswith(self._token)

    def write(self, mode: str, beat: int = 0) -> None:
        with self.path.open(mode) as file:
            file.write(b"%s %d" % (self._token, beat))

    def silences(self, deadline: float) -> Iterator[float]:
        """Poll, yielding the seconds since the last change: 0 if there has just been one."""
        seen, since, announced = self.read(), time.monotonic(), False
        start = since
        while time.monotonic() < deadline:
            time.sleep(_POLL)
            now = time.monotonic()
            if (content := self.read()) not in (seen, None):
                seen, since = content, now
            if not announced and now - start > 2 * _BEAT:
                print(f"Waiting for the job that holds {self.path}.", file=sys.stderr)
                announced = True
            yield now - since
        raise TimeoutError(f"{self.path} was held for too long")

    @contextmanager
    def beating(self) -> Iterator[None]:
        stop = threading.Event()

        def beat() -> None:
            for number in count(1):
                if stop.wait(_BEAT):
                    return
                if self.is_ours():
                    with suppress(OSError):  # the job's own writes will report a full disk
                        self.write("r+b", number)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            if self.is_ours():
                with suppress(OSError):
                    self.path.unlink()


def _try_flock(folder: Path) -> None:
    """Raise the file system's refusal of locks, which filelock would hide."""
    if sys.platform != "win32":
        import fcntl

        with TemporaryFile(dir=folder, prefix=".") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire_flock(lock: FileLock, pulse: _Pulse, wait: bool, deadline: float) -> None:
    silences = pulse.silences(deadline)
    while True:
        try:
            lock.acquire(timeout=0)
            break
        except TimeoutError:
            if not wait or next(silences) > _SILENCE:
                raise
    with suppress(OSError):
        pulse.write("wb")


def _acquire_pulse(pulse: _Pulse, wait: bool, deadline: float) -> None:
    """The pulse is itself the lock. Even without `wait`, it takes time to see that it is dead."""
    silences = pulse.silences(deadline)
    while True:
        with suppress(FileExistsError):
            return pulse.write("xb")
        silence = next(silences)
        if silence == 0 and not wait:
            raise TimeoutError(f"{pulse.path} is held")
        if silence > _SILENCE:
            pulse.write("wb")
            time.sleep(_BEAT)  # of several that take over together, the last to write wins
            if pulse.is_ours():
                return
