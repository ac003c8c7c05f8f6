"""Serialization of a `Result` to the contents of an archive.

A key that is read with `get` is optional, so that files of earlier format versions load.
"""

from typing import Any

from bvi._formats.saved.labels import decode_labels, encode_labels
from bvi._problems.player_result import PlayerResult, PlayerResults
from bvi._problems.point import Subgradients
from bvi._solve.result import Result, ResultInternals, WarmStartData, get_known_nonunique_names
from bvi._status import Certificate, Iteration, Status
from bvi._utils.archive import StoredArray


def encode_result(result: Result) -> dict[str, Any]:
    """Return the archive contents of `result`."""
    internals = result.internals
    return {
        "status": result.status,
        "message": result.message,
        "method": result.method,
        "x": result.x,
        "z": result.z,
        "mu": result.mu,
        "probabilities": result.probabilities,
        "residual": result.residual,
        "iterations": result.iterations,
        "history": list(map(_encode_iteration, result.history)),
        "seconds": result.seconds,
        "threads": result.threads,
        "gap": result.gap,
        "multipliers": result.multipliers,
        "objective": result.objective,
        "players": list(map(_encode_player, result.players)),
        "certificate": _encode_certificate(result.certificate),
        "recovery": result.recovery,
        "labels": encode_labels(internals.labels),
        "other_multipliers": _encode_warm_start_data(internals.warm_start_data),
        "values": internals.derived_values,
        "not_unique": get_known_nonunique_names(result),
    }


def decode_result(contents: dict[str, Any]) -> Result:
    """Invert `encode_result`, for any format version."""
    contents = _read_arrays(contents)
    result = Result(
        status=Status(contents["status"]),
        message=contents["message"],
        method=contents["method"],
        x=contents["x"],
        z=contents["z"],
        mu=contents["mu"],
        probabilities=contents["probabilities"],
        residual=contents["residual"],
        iterations=contents["iterations"],
        history=tuple(map(_decode_iteration, contents["history"])),
        seconds=contents["seconds"],
        threads=contents.get("threads"),
        gap=contents.get("gap"),
        multipliers=contents["multipliers"],
        objective=contents["objective"],
        players=PlayerResults(map(_decode_player, contents["players"])),
        certificate=_decode_certificate(contents["certificate"]),
        recovery=contents.get("recovery", ()),
        internals=ResultInternals(
            labels=decode_labels(contents["labels"]),
            warm_start_data=_decode_warm_start_data(contents["other_multipliers"]),
            derived_values=contents.get("values"),
            not_unique=contents.get("not_unique"),
        ),
    )
    # Formatting accesses the parts of the result, so inconsistent contents raise here, where the
    # error is attributed to the file.
    repr(result)
    return result


def _read_arrays(value: Any) -> Any:
    """Recursively read each `StoredArray` in `value`, and convert each list to a tuple."""
    if isinstance(value, dict):
        return {key: _read_arrays(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(map(_read_arrays, value))
    return value.read() if isinstance(value, StoredArray) else value


def _encode_iteration(record: Iteration) -> dict[str, Any]:
    return {
        "iteration": record.iteration,
        "phase": record.phase,
        "residual": record.residual,
        "seconds": record.seconds,
        "gap": record.gap,
        "step": record.step,
        "columns": record.columns,
        "inner_iterations": record.inner_iterations,
        "tau": record.tau,
    }


def _decode_iteration(item: dict[str, Any]) -> Iteration:
    return Iteration(
        iteration=item["iteration"],
        phase=item["phase"],
        residual=item["residual"],
        seconds=item["seconds"],
        gap=item["gap"],
        step=item["step"],
        columns=item["columns"],
        inner_iterations=item["inner_iterations"],
        tau=item["tau"],
    )


def _encode_player(player: PlayerResult) -> dict[str, Any]:
    return {
        "name": player.name,
        "costs": player.costs,
        "probabilities": player.probabilities,
        "expected_cost": player.expected_cost,
        "risk": player.risk,
        "var": player.var,
        "avar": player.avar,
        "tau": player.tau,
        "smoothing_error": player.smoothing_error,
        "first_stage_cost": player.first_stage_cost,
        "maximizes": player.maximizes,
    }


def _decode_player(item: dict[str, Any]) -> PlayerResult:
    return PlayerResult(
        name=item["name"],
        costs=item["costs"],
        probabilities=item["probabilities"],
        expected_cost=item["expected_cost"],
        risk=item["risk"],
        var=item["var"],
        avar=item["avar"],
        tau=item["tau"],
        smoothing_error=item["smoothing_error"],
        first_stage_cost=item["first_stage_cost"],
        maximizes=item.get("maximizes", False),
    )


def _encode_certificate(certificate: Certificate | None) -> dict[str, Any] | None:
    if certificate is None:
        return None
    return {
        "x": certificate.x,
        "z": certificate.z,
        "mu": certificate.mu,
        "multipliers": certificate.multipliers,
        "weights": certificate.weights,
        "margin": certificate.margin,
    }


def _decode_certificate(item: dict[str, Any] | None) -> Certificate | None:
    if item is None:
        return None
    return Certificate(
        x=item["x"],
        z=item["z"],
        mu=item["mu"],
        multipliers=item["multipliers"],
        weights=item["weights"],
        margin=item["margin"],
    )


def _encode_warm_start_data(data: WarmStartData | None) -> list[Any] | None:
    """Encode `data` as a list, whose order is part of the file format."""
    if data is None:
        return None
    return [
        data.x_multipliers,
        data.z_multipliers,
        data.row_multipliers,
        data.subgradients.tail_indicators,
        data.subgradients.x_element,
        data.subgradients.z_element,
    ]


def _decode_warm_start_data(items: tuple[Any, ...] | None) -> WarmStartData | None:
    """Invert `_encode_warm_start_data`. Format versions 1 and 2 have no subgradients."""
    if items is None:
        return None
    x_multipliers, z_multipliers, row_multipliers, *subgradients = items
    tail_indicators, x_element, z_element = subgradients or (None, None, None)
    return WarmStartData(
        x_multipliers=x_multipliers,
        z_multipliers=z_multipliers,
        row_multipliers=row_multipliers,
        subgradients=Subgradients(
            tail_indicators=tail_indicators, x_element=x_element, z_element=z_element
        ),
    )
