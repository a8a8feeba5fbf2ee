"""Records as JSON, and back. The keys here are the format, whatever the code calls the fields.

A key that is added later needs a default, for the files that lack it.
"""

from dataclasses import replace
from typing import Any

from streamcore.design.filters import Filter
from streamcore.sources.declared import NOTHING_DECLARED, Declared
from streamcore.sources.leaf import Piece
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import Schema
from streamcore.sources.sketch import Sketch
from streamcore.store.format.migration import GuessedOptions
from streamcore.store.format.records import Batch, Detail, Origin
from streamcore.tree.batch import LeafRecord
from streamcore.tree.settings import Plan, Settings

Json = dict[str, Any]


def settings_to_json(settings: Settings) -> Json:
    """Write what a coreset was asked for."""
    return {
        "p": settings.p,
        "size": settings.size,
        "eps": settings.eps,
        "method": settings.method,
        "columns": settings.columns,
        "exclude": settings.exclude,
        "categorical": settings.categorical,
        "numeric": settings.numeric,
        "carry": settings.carry,
        "weights": settings.weights,
        "leaf_rows": settings.leaf_rows,
        "seed": settings.seed,
        "for_": settings.for_,
        "k": settings.k,
    } | {key: own for key, own in (("where", settings.where), ("scale", settings.scale)) if own}


def settings_from_json(body: Json) -> Settings:
    """Reverse `settings_to_json`."""
    return Settings(
        p=body["p"],
        size=body["size"],
        eps=body["eps"],
        method=body["method"],
        columns=body["columns"],
        exclude=body["exclude"],
        categorical=body["categorical"],
        numeric=body.get("numeric", ()),
        carry=body.get("carry", ()),
        weights=body["weights"],
        leaf_rows=body["leaf_rows"],
        seed=body["seed"],
        for_=body["for_"],
        k=body["k"],
        where=body.get("where"),
        scale=body.get("scale"),
    )


def options_to_json(options: ReadOptions) -> Json:
    """Write how a source was read."""
    return {
        "allow_absent_chunks": options.allow_absent_chunks,
        "delimiter": options.delimiter,
        "decimal": options.decimal,
        "encoding": options.encoding,
        "header": options.header,
        "skip_rows": options.skip_rows,
        "skip_footer": options.skip_footer,
        "names": options.names,
        "missing": options.missing,
        "date_order": options.date_order,
        "latest_year": options.latest_year,
        "totals": options.totals,
        "guessed": isinstance(options, GuessedOptions),
    }


def options_from_json(body: Json) -> ReadOptions:
    """Reverse `options_to_json`."""
    kind = GuessedOptions if body.get("guessed", True) else ReadOptions
    return kind(
        allow_absent_chunks=body["allow_absent_chunks"],
        delimiter=body["delimiter"],
        decimal=body["decimal"],
        encoding=body["encoding"],
        header=body["header"],
        skip_rows=body["skip_rows"],
        # Before this key, the last lines of a file were always rows.
        skip_footer=body.get("skip_footer", 0),
        names=body["names"],
        missing=body["missing"],
        date_order=body["date_order"],
        latest_year=body.get("latest_year"),
        totals=body.get("totals"),
    )


def origin_to_json(origin: Origin) -> Json:
    """Write the rows that one file or array gave."""
    return {
        "location": origin.location,
        "start": origin.start,
        "stop": origin.stop,
        "stamp": origin.stamp,
        "head": origin.head,
        "checked": origin.checked,
    }


def origin_from_json(body: Json) -> Origin:
    """Reverse `origin_to_json`."""
    return Origin(
        location=body["location"],
        start=body["start"],
        stop=body["stop"],
        stamp=body["stamp"],
        head=body["head"],
        checked=body.get("checked", False),
    )


def batch_to_json(batch: Batch) -> Json:
    """Write one entry of a page."""
    return {
        "name": batch.name,
        "slot": batch.slot,
        "time": batch.time,
        "first_row": batch.first_row,
        "rows": batch.rows,
        "skipped_rows": batch.skipped_rows,
        "missing": batch.missing,
        "origins": list(map(origin_to_json, batch.origins)),
        "node": batch.node,
        "detail": batch.detail,
        "expired": batch.expired,
    } | ({"filtered_rows": batch.filtered_rows} if batch.filtered_rows else {})


def batch_from_json(body: Json) -> Batch:
    """Reverse `batch_to_json`."""
    return Batch(
        name=body["name"],
        slot=body["slot"],
        time=body["time"],
        first_row=body["first_row"],
        rows=body["rows"],
        skipped_rows=body["skipped_rows"],
        missing=body["missing"],
        origins=tuple(map(origin_from_json, body["origins"])),
        node=body["node"],
        detail=body["detail"],
        expired=body.get("expired", False),
        filtered_rows=body.get("filtered_rows", 0),
    )


def leaf_to_json(leaf: LeafRecord) -> Json:
    """Write one leaf of a detail or a journal."""
    return {
        "node": leaf.node,
        "kept": leaf.kept,
        "pieces": list(map(piece_to_json, leaf.pieces)),
        "skipped": leaf.skipped,
        "missing": leaf.missing,
    } | ({"filtered": leaf.filtered} if leaf.filtered else {})


def leaf_from_json(body: Json) -> LeafRecord:
    """Reverse `leaf_to_json`."""
    return LeafRecord(
        node=body["node"],
        kept=body["kept"],
        pieces=tuple(map(piece_from_json, body["pieces"])),
        skipped=body["skipped"],
        filtered=body.get("filtered", 0),
        missing=body["missing"],
    )


def detail_to_json(detail: Detail) -> Json:
    """Write a batch's own tree."""
    return {
        "options": options_to_json(detail.options),
        "leaves": list(map(leaf_to_json, detail.leaves)),
        "inner": detail.inner,
        "sketches": [[number, one.to_json()] for number, one in detail.sketches.items()],
    }


def detail_from_json(body: Json) -> Detail:
    """Reverse `detail_to_json`."""
    return Detail(
        options=options_from_json(body["options"]),
        leaves=tuple(map(leaf_from_json, body["leaves"])),
        inner=tuple(map(tuple, body["inner"])),
        sketches={number: Sketch.from_json(one) for number, one in body.get("sketches", ())},
    )


def piece_to_json(piece: Piece) -> list[Any]:
    """Write a piece as a list, since a large batch has many."""
    sums = [
        piece.checksum,
        piece.head,
        dict(piece.carried),
        piece.sketch and piece.sketch.to_json(),
    ]
    return [piece.part, piece.start, piece.stop, piece.stamp, *sums]


def piece_from_json(values: list[Any]) -> Piece:
    """Reverse `piece_to_json`."""
    part, start, stop, stamp, checksum, head, *later = values
    carried, sketch = later or ({}, None)
    piece = Piece(part, start, stop, stamp, checksum, head, tuple(carried.items()))
    return replace(piece, sketch=Sketch.from_json(sketch)) if sketch else piece


def plan_to_json(plan: Plan) -> Json:
    """Write what a plan adds to its settings."""
    schema, where = plan.schema, plan.schema.where
    extra = {"declared": schema.declared.to_json()} if schema.declared != NOTHING_DECLARED else {}
    return (
        extra
        | (
            {"filter_columns": list(where.kinds.items()), "legacy_filter": where.is_legacy}
            if where
            else {}
        )
        | {
            "columns": list(plan.schema.kinds.items()),
            "leaf_rows": plan.leaf_rows,
            "arity": plan.arity,
            "cells": plan.cells,
            "sparse": plan.schema.sparse,
            "aliases": plan.schema.aliases,
        }
    )


def plan_from_json(body: Json, settings: Settings) -> Plan:
    """Reverse `plan_to_json`."""
    declared, kinds = Declared.from_json(body.get("declared", {})), body.get("filter_columns")
    return Plan(
        settings=settings,
        schema=Schema(
            kinds=dict(body["columns"]),
            weights=settings.weights,
            sparse=body["sparse"],
            aliases=body.get("aliases"),
            declared=declared,
            where=Filter.of(settings.where, dict(kinds), declared, body.get("legacy_filter", True))
            if settings.where and kinds
            else None,
        ),
        leaf_rows=body["leaf_rows"],
        arity=body["arity"],
        cells=body["cells"],
    )
