"""Turn a sample's time into the model's `t`, and decide where in the window it belongs."""

import bisect
import itertools
import math
import reprlib
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

from estimator.errors import SampleError
from estimator.intake.values import finite_number
from estimator.settings import Settings
from kkt.kernels import Floats

Time = float | str | datetime | None

_SAMPLES_BEHIND = 3


class Placement(NamedTuple):
    time: float
    label: float | str  # as the caller wrote it
    is_newest: bool
    restarts: bool
    clock: "Clock"  # with the sample in it


class Clock(NamedTuple):
    """The times that a late sample can reach. Placing one gives a new clock, so a refusal leaves no trace."""

    settings: Settings
    seconds_per_unit: float
    times: tuple[float, ...] = ()
    origin: datetime | None = None  # the timestamp at which t is 0, if the samples have timestamps
    newest: float | str = 0.0  # as the caller writes it
    behind: int = 0  # how many samples in a row have come far behind the newest

    def place(self, given: Time, restart: bool, may_leap: bool = False) -> Placement:
        """A sample that `may_leap` restarts by itself after too long a gap."""
        settings = self.settings
        step = settings.sample_time
        times = self.times
        if restart not in (True, False):
            raise SampleError(f"restart is {reprlib.repr(restart)}. Give true or false.")
        time, origin, label = self.read(given)
        tolerance = 1e-6 * step + 4 * math.ulp(time)
        if tolerance > 0.1 * step:
            raise SampleError(
                f"time {label} is too large to resolve one sample_time. Count from a later origin."
            )
        if times and time - tolerance <= times[-1]:
            return self._place_late(time, label, tolerance)
        is_leap = bool(times) and time - tolerance - times[-1] > settings.max_gap * step
        restarts = not times or restart or (is_leap and may_leap)
        if is_leap and not restarts:
            raise self._too_long(time, label)
        times = (time,) if restarts else (*times, time)[-settings.latest - 1 :]
        return Placement(
            time, label, True, restarts, Clock(settings, self.seconds_per_unit, times, origin, label)
        )

    def _place_late(self, time: float, label: float | str, tolerance: float) -> Placement:
        settings = self.settings
        times = self.times
        index = bisect.bisect_left(times, time - tolerance)
        later = times[index:]
        if later[0] <= time + tolerance:
            time = later[0]
            later = later[1:]
        elif index > 0:
            times = (*times[:index], time, *later)[-settings.latest - 1 :]
        else:
            raise SampleError(
                f"time {label} is older than the window, which starts at {self.label(times[0])}. "
                f"Send it sooner, or raise max_late. If {self.newest} was a wrong time, rewind.",
                "too_late",
            )
        is_far_behind = (
            bool(later) and later[0] - time > max(settings.horizon, settings.latest) * settings.sample_time
        )
        return Placement(
            time,
            label,
            False,
            False,
            self._replace(times=times, behind=self.behind + 1 if is_far_behind else 0),
        )

    def warning(self) -> str | None:
        if self.behind < _SAMPLES_BEHIND or len(self.times) < 2:
            return None
        before_gap = max(itertools.pairwise(self.times), key=lambda pair: pair[1] - pair[0])[0]
        return (
            f"Samples keep arriving far behind the newest time, {self.newest}, and the estimate is "
            f"for that time. If it is wrong, rewind to {self.label(before_gap)}."
        )

    def ending_with(self, times: Floats) -> "Clock":
        """After a rewind to a window of these times."""
        earlier = self.times[: bisect.bisect_left(self.times, times[0])]
        kept = (*earlier, *times.tolist())[-self.settings.latest - 1 :]
        return self._replace(times=kept, newest=self.label(kept[-1]), behind=0)

    def keeping(self, count: int) -> "Clock":
        return self._replace(times=self.times[-count:])

    def _too_long(self, time: float, label: float | str) -> SampleError:
        steps = (time - self.times[-1]) / self.settings.sample_time
        most = self.settings.max_gap
        return SampleError(
            f"time {label} is {steps:.0f} sample times after the newest, {self.newest}, and max_gap is "
            f'{most:g}. If the time is right, send it with "restart": true.',
            "gap_too_long",
        )

    def read(self, given: Time) -> tuple[float, datetime | None, float | str]:
        """Return `t`, the origin of timestamps, and the time as the caller writes it."""
        if type(given) is float and math.isfinite(given) and not self.origin:
            return given, None, given
        if given is None:
            time = self.times[-1] + self.settings.sample_time if self.times else 0.0
            return time, self.origin, self.label(time)
        if not isinstance(given, str | datetime):
            given = finite_number("time", given, "or an ISO 8601 timestamp")
            if self.origin:
                raise SampleError(f"time is {given}, but the first sample had a timestamp. Send timestamps.")
            return given, None, given
        try:
            stamp = datetime.fromisoformat(given) if isinstance(given, str) else given
        except ValueError:
            raise SampleError(
                f"time is {reprlib.repr(given)}. Give a number, or a timestamp such as 2030-01-31T12:00:00Z."
            ) from None
        if self.times and not self.origin:
            raise SampleError(f"time is {given}, but the first sample's time was a number. Send numbers.")
        origin = self.origin or self._origin_for(stamp)
        seconds = (_zoned(stamp) - _zoned(origin)).total_seconds()
        return seconds / self.seconds_per_unit, origin, given if isinstance(given, str) else given.isoformat()

    def _origin_for(self, stamp: datetime) -> datetime:
        """In the first timestamp's zone, which is also that of an origin with none."""
        if self.settings.time_origin is None:
            return stamp
        origin = datetime.fromisoformat(self.settings.time_origin)
        if origin.tzinfo is None:
            return origin.replace(tzinfo=stamp.tzinfo)
        return origin.astimezone(stamp.tzinfo or UTC).replace(tzinfo=stamp.tzinfo)

    def label(self, time: float) -> float | str:
        """As the caller would write it."""
        if not self.origin:
            return time
        try:
            label = _zoned(self.origin) + timedelta(seconds=time * self.seconds_per_unit)
        except OverflowError:
            raise SampleError("The next sample's time is past the year 9999. Give it a time.") from None
        return (label if self.origin.tzinfo else label.replace(tzinfo=None)).isoformat()


def in_time_order(clock: Clock, times: list[Time]) -> list[int]:
    """The places of these times, earliest first. Raises SampleError, with its index."""
    numbers = []
    for index, given in enumerate(times):
        try:
            time, origin, _ = clock.read(given)
        except SampleError as error:
            error.index = index
            raise
        numbers.append(time)
        clock = clock._replace(times=(time,), origin=origin)
    return sorted(range(len(numbers)), key=numbers.__getitem__)


def _zoned(stamp: datetime) -> datetime:
    """With a fixed offset, since Python subtracts times in one named zone as if clocks never changed."""
    offset = stamp.utcoffset()
    return stamp.replace(tzinfo=UTC if offset is None else timezone(offset))
