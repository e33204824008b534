from nines_controller.subprocesses import first_from_child


class Filling:
    """Adds to a cache while that is being pickled, as another thread would."""

    def __init__(self, cache):
        self.cache = cache

    def __reduce__(self):
        self.cache["late"] = 1
        return int, ()


async def test_a_cache_that_grows_while_it_is_sent_to_a_child_arrives_whole():
    cache = {}
    cache |= {"first": Filling(cache), "second": 2}
    assert await first_from_child(iter, [cache]) == {"first": 0, "second": 2, "late": 1}
