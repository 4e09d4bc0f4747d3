"""Sites whose models record each one's work, for the checks in ``promises``."""

from simulator import promises


def worker(world, name, **script):
    script = {"model": promises.model(384), "gradient": promises.gradient(len(world.sites))} | script
    return world.site(name, optimizer=promises.optimizer, **script)


def star(world, **script):
    return [
        worker(world, "hub", listens=True, **script),
        *(worker(world, name, peers=["hub"], **script) for name in "ab"),
    ]
