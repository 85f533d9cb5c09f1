"""What a run's summary says, in plain words. It opens the page, and is what a notebook shows."""

from collections import Counter
from pathlib import PurePath
from typing import NamedTuple

from dpcmpi.engine.options import ESS_TARGET, RHAT_TARGET
from dpcmpi.report import words
from dpcmpi.runs.products import RunProducts

MODEL_NAMES = {
    "dpc": "Process convolution, after Lemos and Sansó (2009)",
    "joint-ts": "Joint temperature and salinity, after Sahu and Challenor (2007)",
    "mrf": "Markov random field, after Lavine and Lozier (1999)",
    "objmap": "Objective map",
    "cov3d": "Three-dimensional covariance, after Salvaña and Jun (2022)",
}
LAYERED = "Layered process convolution"
SIMULATED = "These data are simulated from a formula. Nothing here describes the real ocean."
_LEVELS = {"depth": "at {:g} m", "pressure": "at {:g} dbar", "isopycnal": "on the {:g} isopycnal"}


class Verdict(NamedTuple):
    title: str
    model: str
    headline: str
    good: bool
    sentences: list[str]
    warnings: list[str]
    facts: dict[str, str]


def _mixing(summary: dict) -> list[str]:
    maps = summary.get("maps")
    if not maps or "chains" not in summary:
        return []
    length = (
        f"{summary['chains']} chain{'s' * (summary['chains'] > 1)} of {summary['draws']:,} draws"
    )
    if not summary["converged"]:  # a warning has the figures
        return [f"The run has {length}."]
    if "monte_carlo_error" in maps:
        return [
            f"With {length}, the maps' Monte Carlo error is {maps['monte_carlo_error']:.2f} of "
            f"their standard deviation, and the chains agree: nested R-hat is "
            f"{maps['nested_rhat_p95']:.3f}."
        ]
    return [
        f"With {length}, 95% of the monitored map values have an R-hat under "
        f"{maps['rhat_p95']:.3f} (the target is {RHAT_TARGET}) and an effective sample size over "
        f"{maps['ess_p05']:,.0f} (the target is {ESS_TARGET})."
    ]


def _trust(summary: dict) -> list[str]:
    """What a layered run knows of its own limits."""
    found = []
    if share := summary.get("unsupported_share"):
        amount = f"{share:.0%}" if share >= 0.01 else "Under 1%"
        found.append(
            f"{amount} of the sea, month by month, is unsupported: it lies too far from the data, "
            "so the maps there are extrapolated. They are dotted to show this."
        )
    if held := summary.get("assessment", {}).get("calibration"):
        share = held["coverage"][held["nominal"].index(0.95)]
        found.append(f"The 95% intervals cover {share:.1%} of {held['n']:,} held-out rows.")
    return found


def _family(summary: dict) -> str:
    """That of a run with a log link, and why."""
    found, chosen = summary["transform"], summary.get("choices", {}).get("family")
    numbers = (f"a {key} of {found[key]:.3g}" for key in ("dispersion", "power") if key in found)
    why = f": {chosen['reason']}" if chosen else ", as the options say"
    return f"The family is {found['family']}{why}. It has {' and '.join(numbers)}."


def _transform(run: RunProducts) -> list[str]:
    """The scale on which a layered run was fitted, and why."""
    if "transform" not in (summary := run.summary):
        return []
    name, chosen = summary["variables"][0], summary.get("choices", {}).get("transform")
    if "family" in summary["transform"]:
        return [_family(summary)]
    if summary["transform"]["name"] == "log":
        if chosen:
            return [f"The transform is log: {chosen['reason']}."]
        shift = summary["transform"]["shift"]
        formula = f"log({name} + {shift:g})" if shift else f"log({name})"
        return [
            f"The transform is log, as the options say: {formula} is modelled; answers are in the "
            "data's units."
        ]
    if dict(run.options)["family"] == "normal" or not run.was_chosen("transform"):
        return ["There is no transform, as the options say."]
    if name in ("temperature", "salinity") or summary["units"].get(name) == "degree_Celsius":
        return [
            "There is no transform: temperature and salinity are never transformed automatically."
        ]
    return [
        f"There is no transform: {name} has negative values, or a logarithm would suit it no "
        "better than its own scale."
    ]


def _knots(summary: dict) -> dict[str, str]:
    if "layers" in summary:
        finest = f"the finest with knots {summary['spacing']:g}° apart"
        return {"layers": f"{len(summary['layers'])}, {finest}"}
    if "spacing" in summary:
        return {"knots": f"{summary['knots']:,}, {summary['spacing']:g}° apart"}
    return {}


def _rows(summary: dict) -> str:
    dropped = {reason: count for reason, count in summary["dropped"].items() if count}
    used, reasons = (
        summary["n_used"],
        ", ".join(f"{why} ({n:,})" for why, n in Counter(dropped).most_common()),
    )
    if not dropped:
        return f"All {used:,} rows were used."
    return f"{used:,} rows were used and {sum(dropped.values()):,} dropped: {reasons}."


def verdict(run: RunProducts) -> Verdict:
    summary, options = run.summary, run.options.model_dump()
    simulated = bool(summary.get("simulated"))
    title = "simulated " * simulated + " and ".join(summary["variables"])
    for key, text in _LEVELS.items():
        title += f" {text.format(options[key])}" if options[key] is not None else ""
    title += " at the sea bed" * options["bottom"]
    title += " in the water column" * bool(options["depths"])
    title += ", {}–{}".format(*options["period"]) if options["period"] else ""
    headline = "Converged" if summary["converged"] else "Not converged: treat the maps with care"
    if summary["converged"] and not summary["parameters"]:
        headline = "Fitted"
    if summary["converged"] and (count := len(summary["warnings"])):
        headline += f", with {count} warning{'s' * (count > 1)}"
    sources = [PurePath(name).name for name in summary["sources"]]
    facts = {
        "data": ", ".join(sources[:3]) + f" and {len(sources) - 3:,} more" * (len(sources) > 3),
        "region": words.region(*options["region"]) if options["region"] else "",
        "columns": ", ".join(
            f"{role} from “{name}”"
            for role, name in summary.get("columns", {}).items()
            if name != role
        ),
        **_knots(summary),
        "method": summary.get("method") or summary.get("family") or "",
    }
    return Verdict(
        title[:1].upper() + title[1:],
        LAYERED if options.get("preset") == "layered" else MODEL_NAMES[summary["model"]],
        headline,
        summary["converged"] and not summary["warnings"],
        [
            *[SIMULATED] * simulated,
            *_mixing(summary),
            _rows(summary),
            *_trust(summary),
            *_transform(run),
        ],
        summary["warnings"],
        {name: text for name, text in facts.items() if text},
    )
