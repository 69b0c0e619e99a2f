"""PV systems: real power up to what the sun gives, and reactive power within the inverter's rating."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cosim import study
from cosim.dispatch.resources.base import Resource, Site
from cosim.dispatch.resources.injector import Injector, Range, check_rating, new_injector, own_injector, spanning


@dataclass(frozen=True, kw_only=True)
class Pv(Injector):
    opendss_class = "pvsystem"


def find(entry: study.Pv, site: Site, where: str) -> Iterator[Resource]:
    own = site.feeder.equipment.pv_systems
    if entry.bus is not None:
        fields, kw = new_injector("pv", entry, site, own, where), entry.kw or 0.0
        kva = entry.kva or kw
        yield _pv(entry, fields, kw * site.available.get(fields["name"], 1.0), (-kva, kva), kva, where)
        return
    for device in site.pick(entry.name, own, "pv", f"{where}.name"):
        if site.is_live(device.name, device.ports):
            fields = own_injector("pv", entry, site, device)
            base = fields["base_kva"]
            resized = entry.kw / device.pmpp_kw if entry.kw and device.pmpp_kw else 1.0
            sun_kw = max(device.available_kw, base.real) * resized
            q_kvar = spanning(device.min_kvar, device.max_kvar, base.imag)
            yield _pv(entry, fields, sun_kw, q_kvar, entry.kva or max(device.kva, abs(base)), where)


def _pv(entry: study.Pv, fields: dict[str, Any], sun_kw: float, q_kvar: Range, kva: float, where: str) -> Resource:
    most_kw = min(max(sun_kw, 0.0), kva)  # what the inverter clips is not curtailment
    p_kw = (0.0 if entry.curtailable else most_kw, most_kw)
    low, high = entry.q_kvar or q_kvar
    return check_rating(Pv(**fields, p_kw=p_kw, q_kvar=(max(low, -kva), min(high, kva)), kva=kva), where)
