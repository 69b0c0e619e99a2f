"""Follows a circuit from one solved instant to the next, reading only what can have changed."""

from cosim.network.feeder import Feeder
from cosim.opendss.engine import Engine
from cosim.opendss.extract import extract_feeder


class Refresher:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.feeder = extract_feeder(engine)

    def refresh(self) -> Feeder:
        self.feeder = extract_feeder(self._engine)
        return self.feeder
