"""Starts `python -m satchel...` by forking a process that has done the imports, which take a second each time.

The result is a real child of the caller, with the caller's streams, folder and environment, so signals, `kill -9` and
exit codes work as ever. Whatever a shell starts, such as the commands of the docs, still starts from nothing.
"""

import atexit
import ctypes
import gc
import importlib
import json
import os
import pkgutil
import runpy
import socket
import subprocess
import sys
import threading
import time

PYTHON = sys.executable
FORK_EXEC = subprocess._fork_exec
STARTING_ENVIRONMENT = dict(os.environ)
PR_SET_CHILD_SUBREAPER = 36
MAX_REQUEST_BYTES = 1 << 17
LATE_IMPORTS = ["lightgbm", "matplotlib.backends.backend_svg", "pyarrow.parquet", "typer.rich_utils"]


class ForkServer:
    """The caller's end. It takes the place of the function in which `subprocess` forks and executes."""

    def __init__(self, channel=None):
        self._channel, self._process = channel, None
        self._owner, self._lock = os.getpid(), threading.Lock()

    def install(self):
        subprocess._USE_POSIX_SPAWN, subprocess._fork_exec = False, self._fork_exec

    def _fork_exec(self, *given):
        command, _, _, kept, folder, variables, stdin, _, _, stdout, _, stderr, _, _, _, session, group = given[:17]
        command, preexec_fn = list(map(os.fsdecode, command)), given[21]
        is_satchel = [word.partition(".")[0] for word in command[1:4] if word != "-P"][:2] == ["-m", "satchel"]
        is_special = preexec_fn or session or len(kept) > 1 or os.getpid() != self._owner
        if command[0] != PYTHON or not is_satchel or is_special:
            return FORK_EXEC(*given)
        environment = os.environ if variables is None else (os.fsdecode(each).split("=", 1) for each in variables)
        request = json.dumps([command[1:], os.path.abspath(folder or "."), dict(environment)])
        streams = [own if stream == -1 else stream for own, stream in enumerate((stdin, stdout, stderr))]
        with self._lock:
            pid = self._adopt(request.encode(), streams)
        if group != -1:
            os.setpgid(pid, group)
        return pid

    def _adopt(self, request, streams):
        """The new process is left an orphan, and Linux gives an orphan to the nearest ancestor that asks for it."""
        self._channel = self._channel or self._start()
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        try:
            socket.send_fds(self._channel, [request], streams)
            pid = int(self._channel.recv(16))
            assert self._channel.recv(16) == b"orphaned"
            return pid
        finally:
            ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)

    def _start(self):
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            # Python looks once at whether its streams can seek, and pipes make it assume that they cannot.
            self._process = subprocess.Popen(
                [PYTHON, "-P", __file__, str(theirs.fileno())],
                **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
                pass_fds=[theirs.fileno()],
                env=STARTING_ENVIRONMENT | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},  # a fork has one
            )
        assert ours.recv(16) == b"ready", self._process.communicate()[1].decode()
        return ours


def import_everything():
    for module in pkgutil.walk_packages(importlib.import_module("satchel").__path__, "satchel."):
        if not module.name.endswith("__main__") and not module.name.startswith("satchel.litellm"):
            importlib.import_module(module.name)
    for name in LATE_IMPORTS:
        importlib.import_module(name)
    gc.freeze()


def serve(channel):
    """Returns only in a new process, with its request and its streams. The server ends when its caller does."""
    while True:
        request, streams, _, _ = socket.recv_fds(channel, MAX_REQUEST_BYTES, 3)
        if not request:
            os._exit(0)
        if not (parent := os.fork()):
            if not (pid := os.fork()):
                channel.close()
                return json.loads(request), streams
            channel.send(b"%d" % pid)
            os._exit(0)
        for stream in streams:
            os.close(stream)
        os.waitpid(parent, 0)
        channel.send(b"orphaned")


def serve_with_learners(channel):
    """A worker gets a server of its own for its learners, since a caller can adopt only its descendants."""
    request, streams = serve(channel)
    if request[0][:3] not in (["-m", "satchel", "run"], ["-m", "satchel", "demo"]):
        return request, streams
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if os.fork():
        theirs.close()
        ForkServer(ours).install()
        return request, streams
    ours.close()
    for stream in streams:
        os.close(stream)
    return serve(theirs)


def search_path():
    return [os.path.abspath(each) for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each]


def run(arguments, folder, environment, streams):
    """Does what Python does when it starts with these arguments."""
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    installed = sys.path[len(set(search_path())) :]
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.path[:] = dict.fromkeys([*([] if arguments[0] == "-P" else [folder]), *search_path(), *installed])
    for customisation in filter(os.path.exists, (f"{each}/sitecustomize.py" for each in search_path())):
        runpy.run_path(customisation)
    module, *sys.argv[1:] = arguments[arguments.index("-m") + 1 :]
    if not hasattr(sys.modules.get(module), "__path__"):
        sys.modules.pop(module, None)  # runpy warns of a module that has been imported before
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        leave(ending.code)
    leave(0)


def leave(code):
    """Ends as Python does, but does not take the modules apart, which would copy every page that is shared."""
    if not isinstance(code, int | None):
        print(code, file=sys.stderr)
        code = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code or 0)


if __name__ == "__main__":
    to_caller = socket.socket(fileno=int(sys.argv[1]))
    import_everything()
    to_caller.send(b"ready")
    asked, passed = serve_with_learners(to_caller)
    run(*asked, passed)
