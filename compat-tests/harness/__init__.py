"""What the compatibility tests share: starting servers, and speaking to them byte by byte."""

from .connection import Connection
from .process import Process, free_ports, run, wait_until
from .programs import CLIENTS, REPOSITORY, TOOLS, program
from .servers import Lab, Server

__all__ = [
    "CLIENTS",
    "REPOSITORY",
    "TOOLS",
    "Connection",
    "Lab",
    "Process",
    "Server",
    "free_ports",
    "program",
    "run",
    "wait_until",
]
