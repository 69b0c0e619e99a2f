"""Writes a realistic network of any size as OpenDSS scripts, with a study of it.

    python -m validation.benchmark.generator NODES FOLDER

It grows as real ones do: a feeder up to 5,000 nodes, then more feeders on the substation, then more substations along
a 115 kV line. The study's resources grow in proportion to the nodes.
"""

import argparse
import math
import random
from dataclasses import dataclass, field
from pathlib import Path

from validation.benchmark.layout import CONDUCTORS, POWER_FACTOR, PRIMARY_KV, Conductor, Pole, lay_out_feeder

FEWEST_NODES = 100
NODES_PER_FEEDER = 5_000
FEEDERS_PER_SUBSTATION = 4
NODES_PER_INVERTER = 500
_FEWEST_INVERTERS = 4
_SERVICE_KVA = (10, 15, 25, 37.5, 50)
_BUSINESS_KVA = (75, 112.5, 150, 225)


@dataclass
class _Network:
    lines: list[str] = field(default_factory=list)
    transformers: list[str] = field(default_factory=list)
    loads: list[str] = field(default_factory=list)
    banks: list[str] = field(default_factory=list)
    places: dict[str, complex] = field(default_factory=dict)
    houses: list[str] = field(default_factory=list)
    businesses: list[str] = field(default_factory=list)


def generate(node_count: int, folder: Path, *, seed: int = 0, nodes_per_inverter: int = NODES_PER_INVERTER) -> Path:
    """Writes about `node_count` nodes into `folder`, and returns the study's file. A seed always gives the same."""
    if node_count < FEWEST_NODES or nodes_per_inverter < 1:
        raise ValueError(f"ask for at least {FEWEST_NODES} nodes, and for at least 1 node to an inverter")
    chance, network = random.Random(seed), _Network(places={"source": 0j})
    feeder_count = math.ceil(node_count / NODES_PER_FEEDER)
    substation_count = math.ceil(feeder_count / FEEDERS_PER_SUBSTATION)
    nodes_each = (node_count - 3 - 6 * substation_count) // feeder_count
    for station in range(substation_count):
        feeders = {f"f{k}": lay_out_feeder(nodes_each, chance) for k in range(station, feeder_count, substation_count)}
        bus = _add_substation(network, station, sum(poles[0].carried_kw for poles in feeders.values()))
        for name, poles in feeders.items():
            _add_feeder(network, name, bus, poles, chance)
    inverters = max(_FEWEST_INVERTERS, round(node_count / nodes_per_inverter))
    study = folder / f"generated_{node_count}.toml"
    files = {
        "Master.dss": _master(substation_count),
        "Codes.dss": _codes(),
        "Lines.dss": network.lines,
        "Transformers.dss": network.transformers,
        "Loads.dss": network.loads,
        "Capacitors.dss": network.banks,
        "Buscoords.csv": [f"{bus},{1e3 * at.real:.0f},{1e3 * at.imag:.0f}" for bus, at in network.places.items()],
        study.name: _study(network, inverters, chance),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return study


def _master(substation_count: int) -> list[str]:
    fault_mva = 2_000 * math.ceil(substation_count / 2)
    return [
        "Clear",
        f"New Circuit.generated bus1=source basekv=115 pu=1.02 mvasc3={fault_mva} mvasc1={fault_mva}",
        *(f"Redirect {name}.dss" for name in ("Codes", "Lines", "Transformers", "Loads", "Capacitors")),
        f"Set VoltageBases=[115 {PRIMARY_KV} 0.48 0.208]",
        "CalcVoltageBases",
        "BusCoords Buscoords.csv",
    ]


def _codes() -> list[str]:
    return [
        *map(_line_code, (*CONDUCTORS, Conductor("transmission", 3, 0.08 + 0.42j, 900))),
        "New LineCode.triplex nphases=2 units=km normamps=200"
        " rmatrix=[0.95|0.30 0.95] xmatrix=[0.42|0.33 0.42] cmatrix=[0|0 0]",
        *(
            f"New XfmrCode.{_service_code(kva)} phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[{kva} {kva} {kva}]"
            " %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2"
            for kva in _SERVICE_KVA
        ),
    ]


def _line_code(conductor: Conductor) -> str:
    positive = conductor.ohm_per_km
    zero = positive if conductor.phases == 1 else positive + 0.3 + 0.8j  # the return through neutral and earth
    return (
        f"New LineCode.{conductor.name} nphases={conductor.phases} units=km normamps={conductor.amps}"
        f" r1={positive.real} x1={positive.imag} r0={zero.real:.3g} x0={zero.imag:.3g} c1=9 c0=5"
    )


def _service_code(kva: float) -> str:
    return f"service{int(kva)}"


def _rating(sizes: tuple[float, ...], kw: float) -> float:
    return next((kva for kva in sizes if kw / POWER_FACTOR <= 0.8 * kva), sizes[-1])


def _add_substation(network: _Network, station: int, kw: float) -> str:
    """Three substations share a 115 kV line. Each has a tap changer that holds its bus at 1.035 pu."""
    high, low = f"hv{station}", f"sub{station}"
    before = f"hv{station - 1}" if station % 3 else "source"
    network.places[high] = network.places[low] = network.places[before] + 15 * 1j ** (station // 3 * 0.7)
    kva = 2_500 * math.ceil(kw / POWER_FACTOR / 0.7 / 2_500)
    network.lines.append(f"New Line.{high} bus1={before} bus2={high} linecode=transmission length=15 units=km")
    network.transformers += [
        f"New Transformer.{low} phases=3 buses=[{high} {low}] conns=[delta wye] kvs=[115 {PRIMARY_KV}]"
        f" kvas=[{kva} {kva}] xhl=8 %loadloss=0.5 taps=[1 1.0375]",
        f"New RegControl.{low} transformer={low} winding=2 vreg=124.2 band=1.5 ptratio=60",
    ]
    return low


def _add_feeder(network: _Network, name: str, substation: str, poles: list[Pole], chance: random.Random) -> None:
    for k, pole in enumerate(poles):
        bus, before = f"{name}p{k}", f"{name}p{pole.parent}" if pole.parent >= 0 else substation
        nodes = f".{pole.phase}" if pole.phase else ""
        network.places[bus] = network.places[before] + pole.span
        network.lines.append(
            f"New Line.{bus} bus1={before}{nodes} bus2={bus}{nodes} linecode={pole.conductor.name}"
            f" length={abs(pole.span):.4f} units=km"
        )
        if pole.houses_kw:
            _add_houses(network, bus, pole, chance)
        if pole.business_kw:
            _add_business(network, bus, pole.business_kw)
    # One bank, for half of the kvar, where the main line still carries a third of the load.
    total_kw = poles[0].carried_kw
    at = max(k for k, pole in enumerate(poles) if not pole.phase and pole.carried_kw >= total_kw / 3)
    kvar = 15 * math.ceil(total_kw * math.tan(math.acos(POWER_FACTOR)) / 2 / 15)
    network.banks.append(f"New Capacitor.{name} bus1={name}p{at} phases=3 kv={PRIMARY_KV} kvar={kvar}")


def _add_houses(network: _Network, bus: str, pole: Pole, chance: random.Random) -> None:
    secondary = f"{bus}x"
    network.places[secondary] = network.places[bus]
    network.transformers.append(
        f"New Transformer.{bus} xfmrcode={_service_code(_rating(_SERVICE_KVA, pole.kw))}"
        f" buses=[{bus}.{pole.phase}.0 {secondary}.1.0 {secondary}.0.2]"
    )
    for k, kw in enumerate(pole.houses_kw):
        house, length_km = f"{bus}h{k}", chance.uniform(0.015, 0.045)
        network.places[house] = network.places[bus] + length_km * 1j**k
        network.houses.append(house)
        network.lines.append(
            f"New Line.{house} bus1={secondary}.1.2 bus2={house}.1.2 linecode=triplex length={length_km:.4f} units=km"
        )
        model = chance.choices([1, 5, 2], [0.6, 0.2, 0.2])[0]  # constant power, current, impedance
        network.loads.append(
            f"New Load.{house} phases=2 bus1={house}.1.2 kv=0.208 kw={kw} pf={POWER_FACTOR} model={model} vminpu=0.88"
        )


def _add_business(network: _Network, bus: str, kw: float) -> None:
    business, kva = f"{bus}b", _rating(_BUSINESS_KVA, kw)
    network.places[business] = network.places[bus]
    network.businesses.append(business)
    network.transformers.append(
        f"New Transformer.{business} phases=3 buses=[{bus} {business}] kvs=[{PRIMARY_KV} 0.48] kvas=[{kva} {kva}]"
        " xhl=3 %loadloss=1.2 %noloadloss=0.2"
    )
    network.loads.append(f"New Load.{business} phases=3 bus1={business} kv=0.48 kw={kw} pf=0.92 vminpu=0.88")


def _study(network: _Network, inverter_count: int, chance: random.Random) -> list[str]:
    """Least losses. A quarter of the inverters are on businesses, and the rest on houses."""
    large = chance.sample(network.businesses, min(inverter_count // 4, len(network.businesses)))
    small = chance.sample(network.houses, min(inverter_count - len(large), len(network.houses)))
    entries = [f'bus = "{bus}", p_kw = [0, 100], q_kvar = [-50, 50], kva = 110' for bus in large]
    entries += [f'bus = "{bus}.1.2", conn = "delta", p_kw = [0, 10], q_kvar = [-5, 5], kva = 11' for bus in small]
    return [
        'feeder = "Master.dss"',
        'minimize = "losses"',
        "generator = [",
        *(f'  {{ name = "der{k}", {entry} }},' for k, entry in enumerate(entries, 1)),
        "]",
        "",
        "[[capacitor]]",
        'name = "*"',
        'mode = "continuous"',
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a realistic network as OpenDSS scripts, with a study of it.")
    parser.add_argument("nodes", type=int)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nodes-per-inverter", type=int, default=NODES_PER_INVERTER, metavar="N")
    options = parser.parse_args()
    if options.folder.exists() and (options.folder.is_file() or any(options.folder.iterdir())):
        parser.error(f"{options.folder} is in use; name a new or empty folder")
    try:
        print(generate(options.nodes, options.folder, seed=options.seed, nodes_per_inverter=options.nodes_per_inverter))
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
