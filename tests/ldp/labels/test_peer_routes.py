from tests.support.label_stories import Story


def test_the_longest_route_other_than_the_default_says_where_a_peer_is():
    story = Story()
    routes = story.lib.peer_routes
    routes.addresses.replace({"192.0.2.1": True, "2::2": True})
    story.route("0.0.0.0/0", 3), story.wait(1)
    assert dict(routes.interfaces) == {}
    story.route("192.0.2.0/24", 1, 2), story.route("2::/16", 4), story.wait(1)
    assert dict(routes.interfaces) == {"192.0.2.1": {1, 2}, "2::2": {4}}
    story.route("192.0.2.1/32", 2), routes.addresses.delete("2::2"), story.wait(1)
    assert dict(routes.interfaces) == {"192.0.2.1": {2}}
