"""Runs Python tasks on every core.

Sail runs Python in threads of this process, which take turns at the interpreter's lock. So tasks
are shared between the calling thread and a process for each further core. Those start only once
tasks have had to wait, so that small data never pay for them.

`multiprocessing` does not serve: it runs the user's script again in each process, and leaves
them running when this one is killed.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from ...schemas.errors import LimitError

Item = TypeVar("Item")
Result = TypeVar("Result")

PATIENCE_SECONDS = 0.5
"""How long tasks wait before processes are started, which takes each about two seconds."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# glibc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD: reuse arrays of 32 MB, and keep 256 MB free.
_KEEP_PAGES = {-3: 2**25, -1: 2**28}
_PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


class Workers:
    def __init__(self, count: int) -> None:
        self._workers = [_Worker() for _ in range(count)]
        self._blas = _OneBlasThread()

    def run(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The task's result for each item. As on a cluster, it works on a copy of its closure."""
        from pyspark import cloudpickle

        _keep_pages()
        pickled = cloudpickle.dumps(task)
        results: list[Future[Result]] = [Future() for _ in items]
        queue, ended = deque(zip(items, results, strict=True)), threading.Event()
        for worker in self._workers[: max(len(items) - 1, 0)]:
            threading.Thread(target=worker.help, args=(pickled, queue, ended), daemon=True).start()
        try:
            with self._blas.limited():
                _work_off(queue, lambda item: pickle.loads(pickled)(item))
            return [result.result() for result in results]
        except BaseException:
            queue.clear()
            for worker in self._workers:
                worker.abandon(queue)
            raise
        finally:
            ended.set()

    @contextmanager
    def starting(self, task: bytes) -> Iterator[None]:
        """If the block takes long, starts the processes meanwhile, with this task's imports."""
        ended = threading.Event()
        for worker in self._workers:
            threading.Thread(target=worker.prepare, args=(task, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def stop(self) -> None:
        for worker in self._workers:
            worker.stop()


@cache
def _keep_pages() -> None:
    """Has this process keep the memory that NumPy frees. Fresh pages take a third of a kernel."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, size in _KEEP_PAGES.items():
            mallopt(setting, size)


def _work_off(queue: deque[tuple[Any, Future[Any]]], call: Callable[[Any], Any]) -> None:
    while True:
        try:
            item, result = queue.popleft()
        except IndexError:
            return
        try:
            result.set_result(call(item))
        except BaseException as error:
            queue.clear()
            result.set_exception(error)
            raise


class _Worker:
    """A process that is started when it is first needed, and again if it has died."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._serving: object = None

    def help(self, task: bytes, queue: deque[Any], ended: threading.Event) -> None:
        if self._process is None and ended.wait(PATIENCE_SECONDS):
            return
        # An item's error is in its result. Any other leaves the items to the calling thread.
        with self._turn, suppress(Exception):
            if queue:
                self._serving = queue
                self._ask("task", task)  # its imports are done before it takes an item
                _work_off(queue, lambda item: self._ask("item", item))

    def prepare(self, task: bytes, ended: threading.Event) -> None:
        if self._process is None and not ended.wait(2 * PATIENCE_SECONDS):
            with self._turn, suppress(Exception):
                self._ask("task", task)

    def abandon(self, queue: object) -> None:
        if self._serving is queue and self._turn.locked():
            self.stop()

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.wait()

    def _ask(self, kind: str, value: object) -> Any:
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin
        assert process.stdout
        try:
            _send((kind, value), process.stdin)
            succeeded, answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.stop()
            raise LimitError(
                "A worker process was killed, most likely for want of memory. Lower spark.memory "
                "to leave Python more, or run on a cluster with engine: spark."
            ) from None
        if not succeeded:
            raise answer
        return answer

    def _start(self) -> subprocess.Popen[bytes]:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict(os.environ) | _ONE_THREAD,
        )
        assert process.stdin
        _send(sys.path, process.stdin)
        return process


class _OneBlasThread:
    """Keeps BLAS in this process to one thread during tasks, as it is in Spark's workers."""

    def __init__(self) -> None:
        self._lock, self._users, self._modules = threading.Lock(), 0, 0

    @contextmanager
    def limited(self) -> Iterator[None]:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if not self._users:
                if self._modules != len(sys.modules):  # an import may have loaded another BLAS
                    self._libraries, self._modules = ThreadpoolController(), len(sys.modules)
                self._limit = self._libraries.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """A worker's life: it answers requests until its parent's end of the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interrupt stops
    _keep_pages()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: SimpleQueue[tuple[str, Any]] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    task = b""
    while True:
        kind, value = requests.get()
        try:
            task = value if kind == "task" else task
            run = pickle.loads(task)
            _send((True, run(value) if kind == "item" else None), answers)
        except Exception as error:
            _send((False, _portable(error)), answers)


def _portable(error: Exception) -> Exception:
    """The error with its traceback, in a form that survives pickling."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(trace)
    return copy
