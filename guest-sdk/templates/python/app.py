import atoll

COUNTS = atoll.Map("count/", int)


@atoll.function
def increment(key: str) -> int:
    """Each call is one transaction, so no increment is lost."""
    count = COUNTS.get(key, 0) + 1
    COUNTS[key] = count
    return count
