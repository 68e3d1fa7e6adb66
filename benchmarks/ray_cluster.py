"""A Ray cluster of two nodes for the fleet's test and benchmark. It talks to loopback only."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

_LOOPBACK = "127.0.0.1"


@contextmanager
def two_nodes() -> Iterator[str]:
    """Start the cluster, give its address, and then end its own processes and no others."""
    # A short path, because it comes to hold Unix sockets.
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True) as folder:
        environment = {
            # Otherwise Ray swaps loopback for the address that routes to a public DNS server.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_TMPDIR": folder,
            "HOME": folder,  # For the cluster's token.
            "PYTHONPATH": str(Path(__file__).parent.parent),
        }
        with mock.patch.dict(os.environ, environment):
            from ray._private import node, ray_constants
            from ray.cluster_utils import Cluster

            # Even with the dashboard and usage statistics off, this server asks cloud metadata services.
            no_server = mock.patch.object(node.Node, "start_api_server")
            with no_server, mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
                cluster = Cluster()
                try:
                    for _ in range(2):
                        cluster.add_node(
                            node_ip_address=_LOOPBACK,
                            num_cpus=1,
                            num_gpus=0,
                            resources={"TPU": 0},  # A TPU's type is looked up in Google's metadata.
                            include_dashboard=False,
                            include_log_monitor=False,
                            no_monitor=True,
                        )
                    yield cluster.address
                finally:
                    cluster.shutdown()
