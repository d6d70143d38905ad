"""The public interface, as data. At a release, `python -m tests.interface` writes it to tests/fixtures/interfaces."""

import enum
import inspect
import json
from pathlib import Path

import typer

import lmiobs
import lmiobs.cli
import lmiobs.design

FOLDER = Path(__file__).parent / "fixtures" / "interfaces"
RETURNED_ONLY = ("Analysis", "Certificate", "ErrorCurve", "Estimate", "Estimator", "Fit", "Observer", "RobustPredictor")
RETURNED_ONLY += ("Simulation", "WorstCaseFit", "design.ObserverProblem", "design.WorstCaseProblem")
RETURNED_ONLY += ("Diagnoser", "Diagnosis", "Placement")


def parameters(function):
    """Each parameter's name, kind and default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class, whose constructor is Python's
        return []
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in listed]


def examples():
    """An object of each kind that a design returns, since their classes are not all public."""
    plant, noise = lmiobs.System([[0.7]], [[1.0]]), lmiobs.Noise(1, 1)
    uncertain = plant, noise, lmiobs.Uncertainty(Mx=0.2, NA=1)
    made = {
        "system": plant,
        "noise": noise,
        "analysis": lmiobs.analyze(plant),
        "simulation": plant.simulate([1.0, 2.0]),
        "observer": lmiobs.design_observer(plant, noise=noise),
        "guaranteed": lmiobs.design_robust_predictor(*uncertain, method="guaranteed"),
        "robust": lmiobs.design_robust_predictor(*uncertain, alpha=1),
        "kalman": lmiobs.design_kalman(plant, noise),
        "mhe": lmiobs.design_mhe(plant, noise, horizon=2),
        "problem": lmiobs.design.observer_problem(plant),
    }
    if hasattr(lmiobs, "Family"):
        made["family"] = lmiobs.Family([plant] * 2, parameters={"a": lmiobs.Parameter([0, 1])})
        made["scheduled"] = lmiobs.design_observer(made["family"], noise=noise)
    if hasattr(lmiobs, "Equations"):
        made["equations"] = lmiobs.Equations("next(x) = 0.5 * sin(x)", states=["x"], outputs=["x"])
        made["placement"] = lmiobs.place_sensors(plant, noise, 1)
        made["diagnoser"] = lmiobs.design_diagnoser(plant, noise, plant.inputs)
        made["diagnoser.run"] = made["diagnoser"].run([1.0, 2], [0.0, 0])
    made |= {f"{name}.certificate": each.certificate for name, each in made.items() if hasattr(each, "certificate")}
    return made | {f"{name}.run": made[name].run([1.0, 2], [0.0, 0]) for name in ("observer", "kalman", "mhe")}


def members(thing):
    """Its public attributes, each method with its parameters."""
    names = [name for name in dir(thing) if not name.startswith("_")]
    methods = {name: getattr(thing, name) for name in names if inspect.isfunction(getattr(type(thing), name, None))}
    return {name: parameters(methods[name]) if name in methods else None for name in names}


def commands():
    """Each command's options, with their defaults, and its arguments."""
    group = typer.main.get_command(lmiobs.cli.app)
    found = {}
    for name, command in {"lmiobs": group, **group.commands}.items():
        options = [each for each in command.params if each.param_type_name == "option"]
        found[name] = {
            "options": {flag: repr(each.default) for each in options for flag in each.opts + each.secondary_opts},
            "required": sum(each.required for each in command.params),
            "arguments": len(command.params) - len(options),
        }
    return found


def interface():
    """All of it."""
    public = {name: getattr(lmiobs, name) for name in lmiobs.__all__}
    public |= {f"design.{name}": getattr(lmiobs.design, name) for name in lmiobs.design.__all__}
    enums = {name: each for name, each in public.items() if isinstance(each, enum.EnumMeta)}
    return {
        "names": {
            name: None if name in (*RETURNED_ONLY, *enums) or not callable(each) else parameters(each)
            for name, each in public.items()
        },
        "flags": {name: {flag: int(value) for flag, value in each.__members__.items()} for name, each in enums.items()},
        "objects": {name: members(each) for name, each in examples().items()},
        "commands": commands(),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{lmiobs.__version__}.json").open("x") as file:  # a release's interface is never written again
        parts = (
            f'"{part}": {{\n'
            + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
            + "\n}"
            for part, items in interface().items()
        )
        file.write("{" + ",\n".join(parts) + "}\n")
