"""The unit file: one generator, its PMU and its link."""

import math
from typing import Annotated, Any
from unicodedata import category

import msgspec
from msgspec.structs import replace

from rotorwatch.devices.machines.infinite_bus import Grid, InfiniteBus, InfiniteBusMachine, Inputs
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.machines.models import Classical, PhasorMachine, Salient
from rotorwatch.devices.quantities import Finite, NonNegative, Positive, Settings
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike, convert, read_toml

MAX_WAIT_S = 10.0
MAX_GAP = 23  # the most lost frames in a row that a certificate can cover
MAX_CUTS = 3
BY_MODEL: Any = None  # see Unit.with_defaults
MODELS = ("genrou", "genroe", "gensal", "gensae", "gentpf", "gentpj", "genqec", "two-axis", "classical", "infinite-bus")


def is_valid_name(name: str) -> bool:
    """MQTT forbids control characters and non-characters in topics; U+FFFD marks bytes that could not be read."""
    return 0 < len(name) <= 100 and not any(c == "\ufffd" or category(c) in ("Cc", "Cs", "Cn") for c in name)


class Transformer(Settings, frozen=True, kw_only=True):
    """A step-up transformer with the PMU on its high side; r and x are per unit on the machine's rating.

    The high side has `tap` times the rated ratio, and leads the machine's side by `shift_deg`.
    """

    high_kv: Positive
    x: NonNegative
    r: NonNegative = 0.0
    tap: Positive = 1.0
    shift_deg: Finite = 0.0

    def __post_init__(self) -> None:
        self.require_within("high_kv", 0.1, 1200, "kV, line to line")
        self.require_within("x", 0, 1, "per unit, not per cent")
        self.require_within("r", 0, 0.1, "per unit, not per cent")
        self.require_within("tap", 0.5, 1.5, "a ratio, not a tap position")
        self.require_within("shift_deg", -360, 360, "degrees")


class Pmu(Settings, frozen=True, kw_only=True):
    rate: Annotated[float, msgspec.Meta(ge=1, le=240)]
    reverse_current: bool = False
    field_voltage: bool = False


class Link(Settings, frozen=True, kw_only=True):
    arrival_probability: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.8
    max_delay_s: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT_S)] = 0.1
    stale_after_s: Annotated[float, msgspec.Meta(gt=0, le=60)] = 1.0
    mean_burst_frames: Annotated[float, msgspec.Meta(ge=1, le=1000)] = 1.0

    @property
    def after_loss_probability(self) -> float:
        """The least probability that a frame arrives when the one before it was lost."""
        return min(self.arrival_probability, 1 / self.mean_burst_frames)


class Noise(Settings, frozen=True, kw_only=True):
    """Standard deviations in per unit: per frame for what is measured, per √s for what wanders."""

    voltage: Positive = 1.2e-3
    drive: Positive = 2e-3
    tm_walk: Positive = 0.02
    efd_walk: Positive = BY_MODEL


Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Tolerance(Settings, frozen=True, kw_only=True):
    """How far the constants may be wrong, as fractions, and the instruments' phase error. They widen the bands."""

    xq: Fraction = 0.0
    ra: Fraction = 0.0
    saturation: Fraction = 0.0
    transformer_x: Fraction = 0.0
    transients: Fraction = 0.0
    angle_deg: Annotated[float, msgspec.Meta(ge=0, le=30)] = 0.0


# Told from a table of zeros by its identity, since a unit file with such a table asks for bands of noise alone.
NOT_GIVEN = Tolerance()
DATA_SHEET = Tolerance(xq=0.2, ra=0.5, saturation=0.3, transformer_x=0.1, transients=0.2, angle_deg=0.3)


class Region(Settings, frozen=True, kw_only=True):
    """Where the certificate is to hold. The last two keys are for the infinite-bus model, the others for the rest.

    A cut (a, b, c, d, limit) leaves out of the box whatever has a·id + b·iq + c·E″d + d·E″q above the limit.
    """

    id: tuple[Finite, Finite] = BY_MODEL
    iq: tuple[Finite, Finite] = BY_MODEL
    ed2: tuple[Finite, Finite] = BY_MODEL
    eq2: tuple[Finite, Finite] = BY_MODEL
    cuts: Annotated[tuple[tuple[Finite, Finite, Finite, Finite, Finite], ...], msgspec.Meta(max_length=MAX_CUTS)] = ()
    e2_max: Positive = 1.3
    angle_rad: Annotated[float, msgspec.Meta(gt=0, le=math.pi)] = 0.3
    voltage_pu: Positive = 0.1

    def __post_init__(self) -> None:
        for name in ("id", "iq", "ed2", "eq2"):
            if (side := getattr(self, name)) is not BY_MODEL and side[0] >= side[1]:
                raise ValueError(f"{name} must be [low, high], with low below high")


class Criteria(Settings, frozen=True, kw_only=True):
    """The largest acceptable μ, and for Theorem 6 the sizes of D, H, M1, M2 and N."""

    mu: Positive | None = None
    disturbance: Positive = 0.01
    output_weight: Positive = 0.25
    state_uncertainty: NonNegative = 0.05
    output_uncertainty: NonNegative = 0.05
    uncertainty_weight: NonNegative = 0.5


class Unit(Settings, frozen=True, kw_only=True):
    """A unit file, table by table. Get one from `load_unit`, which checks it."""

    name: Annotated[str, msgspec.Meta(min_length=1, max_length=100)]
    machine: PhasorMachine | InfiniteBusMachine
    pmu: Pmu
    link: Link = Link()
    noise: Noise = Noise()
    tolerance: Tolerance = NOT_GIVEN
    region: Region = Region()
    design: Criteria = Criteria()
    log: LogMapping = LogMapping()
    transformer: Transformer | None = None
    grid: Grid | None = None
    inputs: Inputs | None = None

    def __post_init__(self) -> None:
        if not is_valid_name(self.name):
            raise ValueError("name: holds a character that cannot be read or printed; save the file as UTF-8")
        on_bus = isinstance(self.machine, InfiniteBusMachine)
        if on_bus and (self.grid is None or self.inputs is None or self.transformer or self.pmu.reverse_current):
            raise ValueError("the infinite-bus model needs [grid] and [inputs]; it has no transformer or current")
        if not on_bus and (self.grid or self.inputs):
            raise ValueError("[grid] and [inputs] belong to the infinite-bus model; remove them")
        if self.pmu.field_voltage and (on_bus or isinstance(self.machine, Classical)):
            raise ValueError("pmu.field_voltage does not apply to this model; remove it")

    def with_defaults(self) -> "Unit":
        """Fill in the defaults that depend on the machine."""
        region = {"id": (0.0, 1.3), "iq": (-0.3, 1.0), "ed2": (0.0, 0.9), "eq2": (0.5, 1.25)}
        if isinstance(self.machine, Classical):
            region = {"id": (-0.6, 1.3), "iq": (-0.3, 1.2), "ed2": (-0.2, 0.2), "eq2": (0.7, 1.3)}
        elif isinstance(self.machine, Salient) or self.machine.xq < 1.2:
            # At a small load angle, a leading current has a negative id.
            region = {"id": (-0.5, 1.3), "iq": (-0.3, 1.1), "ed2": (-0.1, 0.7), "eq2": (0.6, 1.25)}
        walk = 0.05 if isinstance(self.machine, Classical) else 0.1 if self.pmu.field_voltage else 1.0
        return replace(
            self,
            region=replace(self.region, **{key: getattr(self.region, key) or side for key, side in region.items()}),
            noise=replace(self.noise, efd_walk=self.noise.efd_walk or walk),
        )

    @property
    def has_own_region(self) -> bool:
        """False for the box that `with_defaults` gives, in whose place a design covers the capability curve."""
        usual = replace(self, region=Region()).with_defaults().region
        return any(getattr(self.region, key) != getattr(usual, key) for key in ("id", "iq", "ed2", "eq2", "cuts"))

    @property
    def reads_phasors(self) -> bool:
        return not isinstance(self.machine, InfiniteBusMachine)

    @property
    def stale_frames(self) -> int:
        """After more lost frames than this the estimate ends, and the filter starts afresh."""
        return math.ceil(max(self.link.stale_after_s, 2 * self.link.max_delay_s) * self.pmu.rate - 1e-9)

    @property
    def max_delay_frames(self) -> int:
        return math.ceil(self.link.max_delay_s * self.pmu.rate - 1e-9)


def infinite_bus(unit: Unit) -> InfiniteBus:
    assert isinstance(unit.machine, InfiniteBusMachine) and unit.grid and unit.inputs
    return InfiniteBus(unit.machine, unit.grid, unit.inputs)


def phasor_machine(unit: Unit) -> PhasorMachine:
    assert not isinstance(unit.machine, InfiniteBusMachine)
    return unit.machine


def pmu_bases(unit: Unit) -> tuple[float, float]:
    """One per unit at the PMU: kV line to neutral, and amperes (negative where the current is reversed)."""
    machine = phasor_machine(unit)
    kilovolts = (unit.transformer.high_kv * unit.transformer.tap if unit.transformer else machine.rated_kv) / math.sqrt(
        3
    )
    amperes = machine.rated_mva * 1e3 / (3 * kilovolts)
    return kilovolts, -amperes if unit.pmu.reverse_current else amperes


def transformer_of(unit: Unit) -> tuple[complex, float]:
    """(series impedance, phase shift in degrees); zeros without a transformer."""
    return (complex(unit.transformer.r, unit.transformer.x), unit.transformer.shift_deg) if unit.transformer else (0, 0)


def load_unit(path: PathLike) -> Unit:
    """Read a unit file and check that its constants are physical."""
    settings = read_toml(path)
    if isinstance(machine := settings.get("machine"), dict) and isinstance(model := machine.get("model"), str):
        machine["model"] = model.strip().lower()
        if machine["model"] not in MODELS:
            raise InputError(f"{path}: machine.model: {model!r:.40} is unknown; use one of {', '.join(MODELS)}")
    return convert(settings, Unit, path).with_defaults()
