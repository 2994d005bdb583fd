"""A log line whenever an estimator's status changes."""

import logging

from service.live.news import News
from service.live.registry import Registry

logger = logging.getLogger(__name__)


class StatusLog:
    """Only changes are logged, so that a lasting fault cannot fill a disk."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._unwell: dict[str, str] = {}

    def observe(self, id: str, news: News) -> None:
        estimate = news.estimate
        status = estimate.status
        if status == self._unwell.get(id, "ok"):
            return
        fields = {"estimator": id, "sequence": estimate.sequence, "status": status}
        if status == "ok":
            logger.info('Estimator "%s" is ok again.', id, extra=fields)
            del self._unwell[id]
        else:
            logger.warning('Estimator "%s" is %s: %s', id, status, estimate.reason, extra=fields)
            remaining = self._unwell.keys() & self._registry.ids()
            self._unwell = {other: self._unwell[other] for other in remaining} | {id: status}
