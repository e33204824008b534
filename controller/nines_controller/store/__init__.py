"""Where the controller keeps what must outlive it: SQLite by default, etcd for replicas."""

from nines_controller.store.base import Store, StoreError

__all__ = ["Store", "StoreError"]
