"""Pickled optimizers look for ``Elastic`` here."""

from .membership.rendezvous import Elastic

__all__ = ["Elastic"]
