"""The plant in a saved estimator."""

from typing import Any

from ..model.family import Family
from ..model.grid import Curve, Parameter
from ..model.system import System
from ..runtime.estimator import Estimator


def plant_record(estimator: Estimator) -> dict[str, Any]:
    """The entries of a saved estimator that hold its plant."""
    record = {"family": _family_record(estimator.family)} if estimator.family else {}
    return record | {"plant": estimator.system.arguments()}


def plant_from_record(record: dict[str, Any]) -> System | Family:
    """The plant again, from the whole record of a saved estimator."""
    return _family(record["family"]) if "family" in record else System(**record["plant"])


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
