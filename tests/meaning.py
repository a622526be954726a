"""Metadata by the released, flat fields."""

from stpdask.base.meaning.fields import from_json, to_json


def stating(**fields):
    return from_json(fields)


def field_of(metadata, name):
    return to_json(metadata).get(name, {})
