"""The HTTP side: the live page, metrics and health. Nothing here changes anything.

``app`` routes, ``feed`` gathers what the page shows, and ``static/`` is the page itself, served as
it is written.
"""

from nines_controller.api.web.app import web_app

__all__ = ["web_app"]
