import socket

from bench.workload import route_request


def test_the_kernel_takes_the_route_requests(lab):
    node = lab.host("a")
    gateway = lab.link(node, lab.host("b")).b.address
    with node.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        netlink.send(route_request("192.0.2.0/24", gateway))
        assert node.ip("route show 192.0.2.0/24").split() == ["192.0.2.0/24", "via", gateway, "dev", "to-b"]
        netlink.send(route_request("192.0.2.0/24", gateway, delete=True))
        assert node.ip("route show 192.0.2.0/24") == ""
