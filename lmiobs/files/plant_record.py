"""The plant in a saved estimator."""

from typing import Any

import numpy as np

from ..model.family import Family
from ..model.grid import Curve, Parameter
from ..model.nonlinear.equations import Equations, rebuilt
from ..model.nonlinear.form import Sampling
from ..model.plants import AnyPlant
from ..model.system import System
from ..runtime.estimator import Estimator


def plant_record(estimator: Estimator) -> dict[str, Any]:
    """The entries of a saved estimator that hold its plant."""
    plant = estimator.plant
    if isinstance(plant, Equations):
        return {"equations": _equations_record(plant)}
    record = {"family": _family_record(plant)} if isinstance(plant, Family) else {}
    return record | {"plant": estimator.system.arguments()}


def plant_from_record(record: dict[str, Any]) -> AnyPlant:
    """The plant again, from the whole record of a saved estimator."""
    if "equations" in record:
        return _equations(record["equations"])
    return _family(record["family"]) if "family" in record else System(**record["plant"])


def _equations_record(plant: Equations) -> dict[str, Any]:
    """The file holds the equations as text, which is parsed again on loading. It never holds a tape, or any code."""
    constants = [{"name": name, "value": value} for name, value in plant.constants.items()]
    ranges = [
        {"name": name} | (given.arguments() if isinstance(given, Parameter) else {"ends": np.array(given)})
        for name, given in plant.ranges.items()
    ]
    sampling = plant.sampling._asdict() if plant.sampling else None
    return plant.arguments() | {"constants": constants, "ranges": ranges, "sampling": sampling}


def _equations(record: dict[str, Any]) -> Equations:
    arguments = {key: value for key, value in record.items() if key != "sampling"}
    arguments["constants"] = {item["name"]: item["value"] for item in record["constants"]}
    arguments["ranges"] = {
        item["name"]: item["ends"] if "ends" in item else Parameter(**{key: item[key] for key in item if key != "name"})
        for item in record["ranges"]
    }
    return rebuilt(arguments, None if record["sampling"] is None else Sampling(**record["sampling"]))


def _family_record(family: Family) -> dict[str, Any]:
    """Names are values here, not keys, since a container may not take every name as a key."""
    named: dict[str, Any] = {"parameters": family.parameters, "curves": family.curves}
    return {"members": [member.arguments() for member in family.members]} | {
        kind: [{"name": name} | item.arguments() for name, item in items.items()] for kind, items in named.items()
    }


def _family(record: dict[str, Any]) -> Family:
    def named(kind: Any, items: Any) -> dict[str, Any]:
        return {item["name"]: kind(**{key: item[key] for key in item if key != "name"}) for item in items}

    members = [System(**member) for member in record["members"]]
    return Family(members, parameters=named(Parameter, record["parameters"]), curves=named(Curve, record["curves"]))
