"""How a WiFi Shield makes itself known. The scan and the emulator share this."""

import socket

import ifaddr

NAME_PREFIX = "OpenBCI-"
MDNS_SERVICE = "_http._tcp.local."
SSDP_GROUP = ("239.255.255.250", 1900)
SSDP_TARGET = "urn:schemas-upnp-org:device:Basic:1"
MODEL_NUMBER = "929000226503"


def local_addresses() -> list[str]:
    """This machine's IPv4 addresses."""
    return sorted(
        {ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips if isinstance(ip.ip, str)}
    )


def multicast_socket(local_ip: str) -> socket.socket:
    """It sends from this address, through the interface that has it."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(local_ip))
        sock.bind((local_ip, 0))
    except OSError:
        sock.close()
        raise
    return sock
