"""The time up to which an input has been read."""

from collections import deque

MAX_NOTES = 4096


class Watermark:
    """Note the topic's end at the worker's time t, and advance to t once that end has been consumed.

    A quiet topic then still lets windows close, lag never does, and no producer's clock has a say.
    """

    def __init__(self) -> None:
        self.time = 0.0
        self.end = 0
        self._notes: deque[tuple[int, float]] = deque()

    def note(self, end: int, time: float) -> None:
        self.end = end
        if len(self._notes) >= MAX_NOTES:  # in a long backlog, coarser notes only close windows later
            self._notes.pop()
        self._notes.append((end, time))

    def advance(self, position: int) -> float:
        while self._notes and self._notes[0][0] <= position:
            self.time = max(self.time, self._notes.popleft()[1])
        return self.time
