"""Every setting of a study or an estimate, checked before any work starts."""

import os
import re
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from pydsse.errors import InputError, listing, suggestion
from pydsse.faults.kind import Subject
from pydsse.faults.registry import simulated_kinds
from pydsse.io.loads.profiles import FRAME_NAME
from pydsse.io.meters.places import usual_phase
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import DateOrder, Decimal
from pydsse.loads import daily
from pydsse.loads.model import USUAL_THETA
from pydsse.loads.profiles import Profiles
from pydsse.metering.plans import NIGHTLY
from pydsse.metering.schedule import Ticks


def _as_list(value: Any) -> Any:
    """Take "1,2,4" or a single value where a list is wanted."""
    if isinstance(value, str) and not os.path.isfile(value):  # noqa: PTH113
        return [part.strip() for part in value.split(",")]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    return value if hasattr(value, "__len__") and not isinstance(value, str | Mapping) else [value]


def _distinct[T](values: list[T]) -> list[T]:
    return list(dict.fromkeys(values))


def _bus(value: Any) -> int | str:
    if isinstance(value, str) and (text := value.strip().lower()):
        return int(text) if re.fullmatch(r"[1-9]\d*", text) else text
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return int(float(value))
    raise PydanticCustomError("bus", "should be a bus's number or name")


def _phase(value: Any) -> str | None:
    if (phase := usual_phase("" if value is None or pd.isna(value) else str(value))) is None:
        raise PydanticCustomError("phase", "should be a, b, c, ab, bc or ca")
    return phase or None


def _date_time(value: Any) -> str | None:
    try:
        return None if value is None else datetime.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise PydanticCustomError("date", "should be a date such as 2026-03-02") from None


def with_slow_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """A study at a longer step has other defaults, and so has the plan that needs one."""
    given = dict(given)
    if NIGHTLY in _as_list(given.get("plan", [])):
        given = NIGHTLY_STUDY | given
        if isinstance(duration_s := given["duration_s"], Real):
            given.setdefault("score_after_s", (1 - _SCORED_SHARE) * float(duration_s))
    if given.get("step_s") is None:
        return given
    usual = {"scada_period_s": [given["step_s"]], "start": USUAL_START, "faults": []}
    is_daily = isinstance(given.get("profiles"), str) and given["profiles"] == daily.NAME
    return usual | {"profiles_per_bus": 1 if is_daily else None} | given


def _profile_source(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | pd.DataFrame | Profiles):
        return value
    raise PydanticCustomError(
        "profiles", "should be one path, one DataFrame, 'appliances' or 'daily'"
    )


def plain_name(value: Any) -> str:
    """What stands in JSON for a `value` that JSON lacks: a path, a DataFrame or read profiles.

    Example: `json.dumps(given, default=plain_name)`.
    """
    return FRAME_NAME if isinstance(value, pd.DataFrame) else str(value)


#: A path, "appliances", a DataFrame, or the profiles that were read from one of these.
ProfileSource = Annotated[
    Any, BeforeValidator(_profile_source), PlainSerializer(plain_name, when_used="unless-none")
]
type Several[T] = Annotated[
    list[T], BeforeValidator(_as_list), Field(min_length=1), AfterValidator(_distinct)
]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Period = Annotated[float, Field(ge=0.0166, le=1e7)]
#: A bus's number, or its name in OpenDSS.
Bus = Annotated[Any, BeforeValidator(_bus)]
Phase = Annotated[str | None, BeforeValidator(_phase)]
KindName = Literal["vm", "va", "p_inj", "q_inj", "p_flow", "q_flow", "i_mag", "i_ang"]

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"duration_s": 6 * 3600, "method": ["ideal", "traditional", "proposed"]}
}
#: What the plan `nightly` brings with it: four weeks to learn the loads from, and one to score.
NIGHTLY_STUDY: dict[str, Any] = {
    "step_s": 900.0,
    "duration_s": 35 * 86_400.0,
    "method": ["tracking"],
    "profiles": daily.NAME,
    "ami_means": True,
    "score_flows": True,
}
_SCORED_SHARE = 0.2
#: A Monday. A study that has a `step_s` begins then, unless it says otherwise.
USUAL_START = "2025-03-03"
PROFILES_PER_BUS = 20
#: How far the impedances in a utility's records are usually off, as a share.
RECORDS_SD = 0.1
#: A real meter's noise as a share of its σ. The rest of its error is constant.
REAL_NOISE = 0.15
_SIMULATED = simulated_kinds()
METER_CAUSES = tuple(cause for cause, kind in _SIMULATED.items() if kind.subject is Subject.METER)
_ROUNDING = 1.01  # lets numbers of three digits describe a load that is all jumps
#: The keys of `world` that shape OU loads, and so cannot apply to profiles.
_OU_ONLY = ("theta_factor", "sd_factor", "load_correlation")
_PROFILES_ONLY = ("profiles_per_bus", "decimal", "date_order", "timezone")
#: A setting may also go by the name of its flag.
FLAG_NAMES = {"duration": "duration_s", "scada_period": "scada_period_s", "every": "every_s"}
FLAG_NAMES |= {"step": "step_s"}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_no_number(cls, value: Any, about: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(about.field_name)].annotation
        if isinstance(value, bool) and annotation is not bool:
            raise PydanticCustomError("not_boolean", "should be a number or a name")
        return value

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Check the settings, and report all their faults at once."""
        try:
            return cls(**given)
        except ValidationError as error:
            faults = [_describe(cls, fault) for fault in error.errors()]
            raise InputError("\n  ".join(["Mend these settings:", *faults])) from None


class Load(_Section):
    bus: Bus
    kind: Literal["p_inj", "q_inj"]
    mean: float
    sd: NotNegative
    theta: Positive
    jump_rate: NotNegative = 0.0
    jump_sd: NotNegative = 0.0
    phase: Phase = None

    @model_validator(mode="after")
    def _jumps_are_a_part(self) -> Self:
        whole, jumps = 2 * self.theta * self.sd**2, self.jump_rate * self.jump_sd**2
        place = f"loads: {self.kind} at bus {self.bus}"
        if (self.jump_rate > 0) != (self.jump_sd > 0):
            raise PydanticCustomError("conflict", f"{place}: give both jump_rate and jump_sd.")
        if jumps > _ROUNDING * whole:
            raise PydanticCustomError(
                "conflict",
                f"{place}: jump_rate·jump_sd² is {jumps:.3g}, more than the whole 2·theta·sd² of "
                f"{whole:.3g}. sd and theta include the jumps; raise them.",
            )
        return self


class LeftOutLoad(_Section):
    """A row of a fit that has no usable model."""

    bus: Bus
    kind: str
    verdict: str
    phase: Phase = None


class EstimatorSettings(_Section):
    """What the estimators believe and do, in a study and on recorded readings alike."""

    theta: Positive = USUAL_THETA
    load_sd: Annotated[float, Field(ge=0, le=10)] = 0.14
    source_sd: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    loads: list[Load] = []
    loads_left_out: list[LeftOutLoad] | None = None
    bias_sd: NotNegative = 0.0
    impedance_sd: Annotated[float, Field(ge=0, le=0.5)] | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    detector: Literal["cme", "wls", "largest"] | None = None
    step_two: Literal["aged", "meter"] = "aged"
    filter: Literal["auto", "exact", "cliques"] = "auto"
    bad_data: Literal["correct", "remove", "flag"] = "correct"
    most_suspects: Annotated[int, Field(ge=1, le=1000)] = 10
    zero_injection: bool = True
    pseudo: bool = False
    target_grl: NotNegative = 0.0
    every_s: Positive | None = None
    events: bool = True
    false_events_per_hour: Positive = 1.0

    @property
    def usual_impedance_sd(self) -> float:
        """What the events allow for, and a method that learns the case's errors."""
        return RECORDS_SD if self.impedance_sd is None else self.impedance_sd


class CalibrationSettings(_Section):
    most_changes: Annotated[int, Field(ge=1, le=100)] = 20
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    bias_sd: NotNegative = 0.0
    impedance_sd: Annotated[float, Field(ge=0, le=0.5)] | None = None
    zero_injection: bool = True
    pseudo: bool = False


class GrossError(_Section):
    """Gross errors to try against the detectors."""

    kind: Literal["spike", "bias", "stuck", "reversed"] = "spike"
    size_pct: Several[Positive] = [1, 3, 5, 10, 20]
    count: Annotated[int, Field(ge=1)] = 1
    source: Literal["any", "scada", "pmu", "ami"] = "any"
    meters: Several[KindName] = ["p_inj", "q_inj", "p_flow", "q_flow"]
    duration_s: Positive = 10.0


class Outage(_Section):
    start_s: NotNegative
    duration_s: Positive
    buses: Several[Bus] | None = None


class LoadStep(_Section):
    time_s: NotNegative
    factor: float
    buses: Several[Bus] | None = None


class Incident(_Section):
    """Something that goes wrong in the simulated world. A place that is not given is drawn."""

    cause: Literal[*_SIMULATED]  # type: ignore[valid-type]
    time_s: NotNegative = 0.0
    duration_s: Positive | None = None
    bus: Bus | None = None
    to_bus: Bus | None = None
    phase: Phase = None
    to_phase: Phase = None
    kind: KindName | None = None
    source: Literal["any", "scada", "pmu", "ami"] = "any"
    size_pct: float | None = None
    p_mw: float = 0.0
    q_mvar: float = 0.0

    @model_validator(mode="after")
    def _all_apply(self) -> Self:
        kind, is_of_meters = _SIMULATED[self.cause], self.cause in (*METER_CAUSES, "phase")
        applies = {
            "kind": is_of_meters,
            "source": is_of_meters,
            "to_phase": self.cause == "phase",
            "p_mw": self.cause == "injection",
            "q_mvar": self.cause == "injection",
            "size_pct": (kind.incident_pct or 0) > 0,
            "to_bus": kind.subject is not Subject.NODE,
        }
        given = self.model_dump(exclude_defaults=True)
        if idle := [key for key in applies if key in given and not applies[key]]:
            message = f"incidents: {listing(idle)} does not apply to {self.cause}. Leave it out."
            raise PydanticCustomError("conflict", message)
        least = -np.inf if self.cause in METER_CAUSES else -100
        if self.size_pct is not None and (not self.size_pct or self.size_pct <= least):
            message = f"incidents: {self.cause} cannot have the size_pct {self.size_pct:g}."
            raise PydanticCustomError("conflict", message)
        return self


class WorldSettings(_Section):
    """How the simulated truth differs from what the estimators believe."""

    theta_factor: Positive = 1.0
    sd_factor: NotNegative = 1.0
    load_correlation: Share = 0.0
    load_scale: Positive = 1.0
    steps: list[LoadStep] = []
    daily_swing: Share = 0.0
    day_s: Positive = 86_400.0
    noise_dof: Annotated[float, Field(gt=2)] | None = None
    meter_bias: NotNegative = 0.0
    impedance_error: Share = 0.0
    meter_noise: Annotated[float, Field(gt=0, le=1)] = 1.0


class StudySettings(EstimatorSettings):
    preset: Literal["paper"] | None = None
    case: str = "case33bw"
    duration_s: Annotated[float, Field(gt=0, le=1e8)] = 600.0
    step_s: Period | None = None
    start: Annotated[str | None, BeforeValidator(_date_time)] = None
    score_after_s: NotNegative = 0.0
    scada_period_s: Several[Period] = [1.0, 2.0, 4.0]
    plan: Several[str] = ["full", "reduced"]
    method: Several[str] | None = None
    truth: Literal["auto", "matpower", "runpf", "opendss", "python"] = "auto"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    realistic: bool = False
    accuracy_pct: Positive = 1.0
    accuracy: dict[KindName, Positive] = {}
    ami_means: bool = False
    jitter_s: NotNegative = 0.0
    latency_s: NotNegative = 0.0
    dropout: Share = 0.0
    outages: list[Outage] = []
    faults: list[GrossError] = [GrossError()]
    incidents: list[Incident] = []
    world: WorldSettings = WorldSettings()
    profiles: ProfileSource = None
    profiles_per_bus: Annotated[int, Field(ge=1, le=100_000)] | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    score_flows: bool = False
    score_events: bool = False
    jobs: Annotated[int, Field(ge=1, le=256)] | None = None
    chunk_s: Period | None = None
    octave_timeout_s: Positive = 300.0

    @model_validator(mode="before")
    @classmethod
    def _usual_profiles_per_bus(cls, given: Any) -> Any:
        """It has a value only with profiles, so that one given without them can be refused."""
        given = with_slow_defaults(given)
        if given.get("profiles") is not None and given.get("profiles_per_bus") is None:
            return {**given, "profiles_per_bus": PROFILES_PER_BUS}
        return given

    @model_validator(mode="before")
    @classmethod
    def _realistic_world(cls, given: Any) -> Any:
        """`realistic` stands for two keys of `world`, which win over it where they are given."""
        if given.get("realistic") is not True or not isinstance(given.get("world", {}), Mapping):
            return given
        usual = {"meter_noise": REAL_NOISE, "impedance_error": RECORDS_SD}
        return {**given, "world": usual | dict(given.get("world", {}))}

    @property
    def usual_impedance_sd(self) -> float:
        return self.world.impedance_error if self.impedance_sd is None else self.impedance_sd

    @property
    def ticks(self) -> Ticks:
        return Ticks.every(self.step_s)

    @property
    def n_ticks(self) -> int:
        return max(1, int(self.ticks.of(self.duration_s)))

    @property
    def clock(self) -> Clock:
        return Clock(pd.Timestamp(self.start)) if self.start else Clock()

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        if self.step_s and (shortest := min(self.duration_s, *self.scada_period_s)) < self.step_s:
            message = (
                f"step_s: {self.step_s:g} is longer than duration_s or scada_period_s, "
                f"{shortest:g}. Make the step shorter, or those longer."
            )
            raise PydanticCustomError("conflict", message)
        if self.score_after_s >= self.duration_s:
            message = f"score_after_s: {self.score_after_s:g} is not within duration_s."
            raise PydanticCustomError("conflict", message)
        return self

    @model_validator(mode="after")
    def _incidents_happen(self) -> Self:
        if late := [each.time_s for each in self.incidents if each.time_s >= self.duration_s]:
            message = f"incidents: time_s {late[0]:g} is not within duration_s {self.duration_s:g}."
            raise PydanticCustomError("conflict", message)
        return self

    @model_validator(mode="after")
    def _all_apply_to_the_loads(self) -> Self:
        if self.profiles is None:
            idle = [key for key in _PROFILES_ONLY if getattr(self, key) is not None]
            cause = "this applies only to profiles. Give --profiles, or leave it out."
        else:
            changed = self.world.model_dump(exclude_defaults=True)
            idle = [f"world.{key}" for key in _OU_ONLY if key in changed]
            cause = (
                "this shapes OU loads, and cannot apply to profiles. Leave it out; a lower "
                "profiles_per_bus makes the loads livelier."
            )
        if idle:
            raise PydanticCustomError("conflict", f"{listing(idle)}: {cause}")
        return self


def _keys_at(section: Any, place: tuple[int | str, ...]) -> list[str]:
    for key in place:
        if isinstance(key, str):
            annotation = section.model_fields[key].annotation
            while inner := get_args(annotation):
                annotation = inner[0]
            section = annotation
    return list(section.model_fields)


def _describe(section: type[BaseModel], fault: Mapping[str, Any]) -> str:
    place = ".".join(str(key) for key in fault["loc"] if isinstance(key, str))
    if fault["type"] == "extra_forbidden":
        known = _keys_at(section, fault["loc"][:-1])
        hint = suggestion(fault["loc"][-1], known) or f" The keys are {listing(known, 40)}."
        return f"{place}: unknown key.{hint}"
    if fault["type"] == "conflict":
        return str(fault["msg"])
    if fault["type"] == "missing":
        return f"{place}: this key is required."
    return f"{place}: {fault['msg'].replace('Input should', 'should')}, not {fault['input']!r}."
