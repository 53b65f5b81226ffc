"""The first run, in which the kernels are compiled: say so, and let a second core take a share."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

_CHILD = (
    "import gc, sys; gc.disable(); count = int(sys.argv[1]); sys.path[:] = sys.argv[2 + count :]\n"
    "from rotorwatch.runtime.engine import core, linking\n"
    "for name in sys.argv[2 : 2 + count]: linking.LINKS[name].bind()"
)


class _Watcher(event.Listener):  # type: ignore[misc]
    def __init__(self, links: Sequence[str], stack: ExitStack) -> None:
        self._links, self._stack, self._seen = links, stack, False
        self.child: subprocess.Popen[bytes] | None = None

    def on_start(self, event: Any) -> None:
        if self._seen or not event.data["dispatcher"].py_func.__module__.startswith("rotorwatch."):
            return
        self._seen = True
        logging.getLogger("rotorwatch").warning("Compiling the filter. This takes some seconds, the first time only.")
        # The child hands its work over through the cache. In an embedded Python, the executable is the host program.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if self._links and (os.cpu_count() or 1) > 1 and is_python and event.data["dispatcher"].stats.cache_path:
            command = [sys.executable, "-c", _CHILD, str(len(self._links)), *self._links, *sys.path]
            with suppress(OSError):
                self.child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                self._stack.enter_context(self.child)  # waits for it
                self._stack.push(self._stop_on_error)

    def on_end(self, event: Any) -> None:
        pass

    def _stop_on_error(self, kind: Any, *_: Any) -> None:
        if kind and self.child:
            self.child.kill()


@contextmanager
def sharing_the_work(links: Sequence[str]) -> Iterator[None]:
    """If anything is compiled inside, another process compiles these links meanwhile. Should it fail, `bind` does."""
    with ExitStack() as stack, event.install_listener("numba:compile", _Watcher(links, stack)):
        yield
