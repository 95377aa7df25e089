"""Host names and addresses, as text."""

from ipaddress import ip_address


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def http_url(host: str, port: int, *, tls: bool = False) -> str:
    """
    >>> http_url("::1", 8000), http_url("server", 443, tls=True)
    ('http://[::1]:8000', 'https://server:443')
    """
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
