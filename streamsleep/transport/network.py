"""Where we listen, and where others find us."""

import socket


def listen(port: int, *, lan: bool) -> socket.socket:
    listener = socket.create_server(("0.0.0.0" if lan else "127.0.0.1", port))
    listener.setblocking(False)
    return listener


def lan_addresses() -> list[str]:
    """This machine's IPv4 addresses, the likeliest for a phone first."""
    import ipaddress

    import psutil

    # A phone is on the Wi-Fi or the wire, not behind a container's bridge or a VPN.
    virtual = (
        "docker",
        "br-",
        "veth",
        "virbr",
        "vmnet",
        "vbox",
        "tun",
        "utun",
        "tap",
        "wg",
        "tailscale",
        "zt",
        "bridge",
    )
    states, ranked = psutil.net_if_stats(), []
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family == socket.AF_INET and name in states and states[name].isup:
                address = ipaddress.ip_address(entry.address)
                if not address.is_loopback:
                    rank = address.is_link_local, name.lower().startswith(virtual), not address.is_private
                    ranked.append((rank, entry.address))
    return [address for _, address in sorted(ranked)]
