from tests.habits.conftest import redis_port, redis_url, service, watch

__all__ = ["redis_port", "redis_url", "service", "watch"]
