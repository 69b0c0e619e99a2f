"""Batteries. At one instant a battery does what its rating and its state of charge allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from cosim import study
from cosim.dispatch.resources.base import Resource, Site
from cosim.dispatch.resources.injector import Injector, Range, check_rating, new_injector, own_injector, spanning
from cosim.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Battery(Injector):
    """Positive power discharges it. The defaults are those of a new one."""

    opendss_class = "storage"
    generates = False

    kw: float
    kwh: float
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    min_soc: float = 0.0
    max_soc: float = 1.0
    initial_soc: float = 0.5
    final_soc: float | None = None
    idling_kw: float = 0.0

    def allowed_kw(self, hours: float | None) -> Range:
        """The powers that keep the charge within its limits for `hours`, or for a moment."""
        hours = hours or 1e-9
        room_kwh = max(self.max_soc - self.initial_soc, 0.0) * self.kwh
        spare_kwh = max(self.initial_soc - self.min_soc, 0.0) * self.kwh
        charging = min(self.kw, room_kwh / self.charge_efficiency / hours + self.idling_kw)
        return -charging, min(self.kw, max(spare_kwh * self.discharge_efficiency / hours - self.idling_kw, 0.0))


_SETTINGS = ("kw", "kwh", "charge_efficiency", "discharge_efficiency", "min_soc", "max_soc", "initial_soc", "final_soc")


def find(entry: study.Storage, site: Site, where: str) -> Iterator[Resource]:
    own = site.feeder.equipment.storage
    if entry.bus is not None:
        fields, kva = new_injector("storage", entry, site, own, where), entry.kva or entry.kw or 0.0
        fields |= {"kva": kva, "q_kvar": (-kva, kva)}
        fields["initial_soc"] = min(max(Battery.initial_soc, entry.min_soc or 0.0), entry.max_soc or 1.0)
        yield _battery(entry, site, fields, where)
        return
    for device in site.pick(entry.name, own, "storage", f"{where}.name"):
        if site.is_live(device.name, device.ports):
            fields = own_injector("storage", entry, site, device)
            base = fields["base_kva"]
            fields |= {
                "kw": device.rated_kw,
                "kva": entry.kva or max(device.kva, abs(base)),
                "q_kvar": spanning(device.min_kvar, device.max_kvar, base.imag),
                "kwh": device.rated_kwh,
                "charge_efficiency": device.charge_efficiency,
                "discharge_efficiency": device.discharge_efficiency,
                "min_soc": device.reserve_kwh / device.rated_kwh if device.rated_kwh else 0.0,
                "initial_soc": device.stored_kwh / device.rated_kwh if device.rated_kwh else 0.0,
                "idling_kw": device.idling_kw,
            }
            yield _battery(entry, site, fields, where)


def _battery(entry: study.Storage, site: Site, fields: dict[str, Any], where: str) -> Resource:
    fields |= {key: getattr(entry, key) for key in (*_SETTINGS, "q_kvar") if getattr(entry, key) is not None}
    battery = Battery(**fields, p_kw=(-fields["kw"], fields["kw"]))
    if battery.min_soc > battery.max_soc:
        raise InputError(f"{where}.max_soc: it is below the reserve of {battery.name}. Raise it, or set min_soc too.")
    if site.limit_by_charge:
        minutes = site.study.time.step_minutes if site.study.time else None
        battery = replace(battery, p_kw=battery.allowed_kw(minutes / 60 if minutes else None))
    return check_rating(battery, where)
